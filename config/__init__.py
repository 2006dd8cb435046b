"""Settings, URLs and the `meterbook` command: what makes the apps one running product."""
