"""The building blocks of every check: stored rows as plain values, the arithmetic, and findings."""
