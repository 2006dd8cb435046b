"""Who is billed, for what and for which periods, and the mail that they are sent."""

from subscriptions.models.customers import Card, Customer
from subscriptions.models.emails import Email
from subscriptions.models.periods import Period
from subscriptions.models.subscriptions import Activity, Item, Redemption, Subscription

__all__ = ["Activity", "Card", "Customer", "Email", "Item", "Period", "Redemption", "Subscription"]
