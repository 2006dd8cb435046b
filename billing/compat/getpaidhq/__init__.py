"""GetPaidHQ's usage API. Its amounts are in minor units."""
