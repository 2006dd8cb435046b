"""What a subscription's dated terms say should have happened to it."""
