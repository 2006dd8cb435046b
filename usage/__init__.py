"""Events: taking them in, totalling them, and pricing the totals."""
