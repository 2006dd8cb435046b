"""Reads that change nothing: revenue, charts, exports, simulation, and where an event went."""
