"""Customers, subscriptions and their periods, and the outboxes for mail and webhooks.

Code belongs here if it says who is billed, for what and when, and needs no usage or invoices to say so. That
includes billing cycles, the subscription's statuses, the lock order, and recording dated terms. Usage is
counted in `usage` and billed in `billing`, which both build on this package.
"""

import catalog  # noqa: F401  It installs the import hook that keeps old names working.
