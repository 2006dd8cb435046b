"""Checks what was billed against the events."""
