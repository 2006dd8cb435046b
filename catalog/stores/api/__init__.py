"""What all four APIs stand on: tokens, parsing, limits, idempotency and errors."""
