"""The tables for customers, their cards, subscriptions and periods, and the mail outbox.

Only columns, constraints and values derived from them belong here. The actions that change these rows are in
the modules of `subscriptions` and in `billing`.
"""

from subscriptions.models.customers import Card, Customer
from subscriptions.models.emails import Email
from subscriptions.models.periods import Period
from subscriptions.models.subscriptions import Activity, Item, Redemption, Subscription

__all__ = ["Activity", "Card", "Customer", "Email", "Item", "Period", "Redemption", "Subscription"]
