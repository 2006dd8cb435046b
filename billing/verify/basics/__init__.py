"""What every check stands on: the stored rows as plain values, the arithmetic, and findings."""
