"""Erasing a customer's personal data on request."""
