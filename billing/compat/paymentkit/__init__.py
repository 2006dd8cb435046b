"""PaymentKit's usage pricing API."""
