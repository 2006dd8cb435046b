"""Moving the events of settled periods into Parquet files, reading them there, and bringing them back."""
