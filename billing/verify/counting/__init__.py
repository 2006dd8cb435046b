"""Which events each period has, and what they come to."""
