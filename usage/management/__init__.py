"""Usage's part of the `meterbook` command."""
