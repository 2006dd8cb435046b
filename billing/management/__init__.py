"""Billing's subcommands of the `meterbook` command."""
