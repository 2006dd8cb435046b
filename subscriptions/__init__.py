"""Customers, subscriptions and periods, and the outboxes for mail and webhooks."""
