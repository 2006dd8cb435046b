"""Querysets with all that any API shows of their rows, so that a list costs no query a row."""

from django.db.models import (
    Count,
    ExpressionWrapper,
    IntegerField,
    OuterRef,
    Prefetch,
    QuerySet,
    Subquery,
    Sum,
    Value,
)
from django.db.models.functions import Coalesce

from billing.models import CreditNote, Invoice, WriteOff
from catalog.foundation.fields import AmountField
from catalog.prices import item_prices
from subscriptions.locking import with_relations
from subscriptions.models import Customer, Period, Subscription


def subscriptions_in_full() -> QuerySet[Subscription]:
    """Each with the `failures` and `retry_at` of its oldest failing invoice, and what its end has `forgone`."""
    dunned = Invoice.objects.filter(subscription=OuterRef("pk"), status=Invoice.Status.OPEN, failures__gt=0)
    written_off = (
        WriteOff.objects.filter(subscription=OuterRef("pk"))
        .values("subscription")
        .annotate(sum=Sum("amount"))
    )
    oldest = dunned.order_by("pk")[:1]
    return (
        with_relations()
        .select_related("customer__default_card", "next_product", "coupon", "plan")
        .prefetch_related(Prefetch("items__price", item_prices()))
        .annotate(
            failures=Coalesce(Subquery(oldest.values("failures")), 0, output_field=IntegerField()),
            retry_at=Subquery(oldest.values("retry_at")),
            forgone=Coalesce(Subquery(written_off.values("sum")), 0, output_field=AmountField()),
        )
    )


def invoices_in_full() -> QuerySet[Invoice]:
    invoices = Invoice.objects.select_related("subscription", "customer", "replaces")
    return invoices.prefetch_related("lines", "credit_notes__repayment")


def billed_periods(subscription: Subscription) -> QuerySet[Invoice]:
    """The live invoice of each closed period, newest first. Past periods are never recomputed."""
    invoices = subscription.invoices.filter(period__state=Period.State.CLOSED)
    live = invoices.exclude(status=Invoice.Status.VOID).exclude(kind__in=Invoice.FEES_ONLY)
    return live.order_by("-period__number").select_related("period").prefetch_related("lines")


def customers_with_spending() -> QuerySet[Customer]:
    """Each with the `total_spent` and `order_count` of their paid invoices. What went back as credit is not spent."""
    paid = Invoice.objects.filter(customer=OuterRef("pk"), status=Invoice.Status.PAID, total__gt=0).values(
        "customer"
    )
    unused = CreditNote.objects.filter(invoice__customer=OuterRef("pk"), reason__in=CreditNote.TO_CREDITS)
    spent, credited = (
        Coalesce(Subquery(sums.values("n")), Value(0), output_field=AmountField())
        for sums in (
            paid.annotate(n=Sum("total")),
            unused.values("invoice__customer").annotate(n=Sum("amount")),
        )
    )
    return Customer.objects.annotate(
        total_spent=ExpressionWrapper(spent - credited, output_field=AmountField()),
        order_count=Coalesce(Subquery(paid.annotate(n=Count("pk")).values("n")), 0),
    )
