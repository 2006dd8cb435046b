"""Template filters that format money, dates and the names of rows."""
