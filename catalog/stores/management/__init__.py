"""The `meterbook` subcommands for stores and logins."""
