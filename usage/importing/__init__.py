"""Imports usage events from files. Start at `importer.import_usage`.

`files` reads any format as records, `rows` turns each record into an event, and the events then go through
the same ingest path as an API's. A file that a spreadsheet has saved again must bill what the original
would. So a value that could mean two things is refused, and never guessed.
"""
