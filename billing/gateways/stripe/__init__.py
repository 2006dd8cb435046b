"""The Stripe gateway: Meterbook's calls to Stripe. Stripe's webhooks are received in `billing.api`."""
