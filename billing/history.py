"""A subscription's billed periods, read from their invoices and never recomputed."""

from django.db.models import QuerySet

from billing.models import Invoice
from subscriptions.models import Period, Subscription


def billed_periods(subscription: Subscription) -> QuerySet[Invoice]:
    """The live invoice of each closed period, newest first."""
    invoices = subscription.invoices.filter(period__state=Period.State.CLOSED)
    live = invoices.exclude(status=Invoice.Status.VOID).exclude(kind__in=Invoice.FEES_ONLY)
    return live.order_by("-period__number").prefetch_related("lines")
