"""Paylera's metered usage API. Its amounts are decimal strings in major units."""
