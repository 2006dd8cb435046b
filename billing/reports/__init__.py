"""Read-only reports: revenue, tax, the journal, charts, exports, price simulation and event tracing."""
