"""Column types, connections, snapshots, sequence numbers, and prepared statements for the busiest queries."""
