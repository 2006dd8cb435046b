"""Billing's part of the `meterbook` command."""
