"""Our calls to Stripe. Its calls to us arrive in `billing.api`."""
