"""Plumbing that every app shares. It knows no model."""
