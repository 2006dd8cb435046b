"""The `usage` package's subcommands of the `meterbook` command."""
