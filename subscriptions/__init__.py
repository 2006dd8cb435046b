"""Customers, subscriptions and periods, and the outboxes for mail and webhooks."""

import catalog  # noqa: F401  It installs the import hook that keeps old names working.
