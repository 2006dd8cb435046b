"""The Store API's billing routes and Stripe's webhook. Each parses, calls one action and presents."""
