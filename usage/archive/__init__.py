"""Moves the events of settled periods into Parquet files, reads them there, and restores them."""
