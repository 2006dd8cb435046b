"""Money and dates, for templates."""
