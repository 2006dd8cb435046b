"""Paylera's metered usage API."""
