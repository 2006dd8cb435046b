"""Putting mistakes right. The clock starts on 1 June 2027, a month of 30 days."""
