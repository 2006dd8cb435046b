"""Reading and writing times, places, VAT numbers, spreadsheet cells and the names of rows."""
