"""The routes that connect a store to Stripe, take Stripe's webhooks, and drive the sandbox."""
