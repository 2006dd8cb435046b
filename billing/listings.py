"""Querysets with all that any API shows of their rows, so that a list costs no query a row."""

from django.db.models import IntegerField, OuterRef, Prefetch, QuerySet, Subquery
from django.db.models.functions import Coalesce

from billing.models import Invoice
from catalog.prices import item_prices
from subscriptions.locking import with_relations
from subscriptions.models import Subscription


def subscriptions_in_full() -> QuerySet[Subscription]:
    """Each with the `failures` and `retry_at` of its oldest failing invoice."""
    dunned = Invoice.objects.filter(subscription=OuterRef("pk"), status=Invoice.Status.OPEN, failures__gt=0)
    oldest = dunned.order_by("pk")[:1]
    return (
        with_relations()
        .select_related("customer__default_card", "next_product", "coupon", "plan")
        .prefetch_related(Prefetch("items__price", item_prices()))
        .annotate(
            failures=Coalesce(Subquery(oldest.values("failures")), 0, output_field=IntegerField()),
            retry_at=Subquery(oldest.values("retry_at")),
        )
    )


def invoices_in_full() -> QuerySet[Invoice]:
    invoices = Invoice.objects.select_related("subscription", "customer", "replaces")
    return invoices.prefetch_related("lines", "credit_notes")
