"""Voiding false events, and correcting each bill that they were on."""
