"""Stores, with their tokens, operators, dated terms and audit log, and the base API and admin views."""
