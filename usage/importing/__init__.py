"""Reading files of events into the ingest path."""
