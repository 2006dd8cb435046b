"""GetPaidHQ's usage API."""
