"""The base that all four APIs share: tokens, parsing, rate limits, idempotency and errors."""
