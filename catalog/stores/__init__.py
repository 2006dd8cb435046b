"""Stores, with their tokens, operators and audit log, and the base views that need them."""
