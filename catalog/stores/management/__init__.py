"""The stores' part of the `meterbook` command."""
