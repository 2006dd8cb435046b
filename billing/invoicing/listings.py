"""Querysets that load all that the APIs show about their rows, so that a list needs no query per row."""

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
from catalog.foundation.database.fields import AmountField
from catalog.prices import item_prices
from subscriptions.locking import subscriptions_with_relations
from subscriptions.models import Customer, Period, Subscription


def subscriptions_in_full() -> QuerySet[Subscription]:
    """Returns subscriptions with their related rows and three annotations.

    `failures` and `retry_at` come from the oldest open invoice whose payment has failed. `forgone` is the sum
    of the subscription's write-offs.
    """
    dunned = Invoice.objects.filter(subscription=OuterRef("pk"), status=Invoice.Status.OPEN, failures__gt=0)
    written_off = (
        WriteOff.objects.filter(subscription=OuterRef("pk"))
        .values("subscription")
        .annotate(sum=Sum("amount"))
    )
    oldest = dunned.order_by("pk")[:1]
    return (
        subscriptions_with_relations()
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


def closed_period_invoices(subscription: Subscription) -> QuerySet[Invoice]:
    """Returns the invoice that bills each closed period's usage, newest first, leaving out void invoices.

    Past periods are shown from these invoices, and are never recomputed.
    """
    invoices = subscription.invoices.filter(period__state=Period.State.CLOSED)
    live = invoices.exclude(status=Invoice.Status.VOID).exclude(kind__in=Invoice.MID_PERIOD_KINDS)
    return live.order_by("-period__number").select_related("period").prefetch_related("lines")


def customers_with_spending() -> QuerySet[Customer]:
    """Returns customers, annotated with the `total_spent` and `order_count` of their paid invoices.

    Amounts that were returned as account credit are subtracted from `total_spent`.
    """
    paid = Invoice.objects.filter(customer=OuterRef("pk"), status=Invoice.Status.PAID, total__gt=0).values(
        "customer"
    )
    notes = CreditNote.objects.filter(invoice__customer=OuterRef("pk"), reason__in=CreditNote.TO_CREDITS)
    paid_sum = paid.annotate(n=Sum("total")).values("n")
    credited_sum = notes.values("invoice__customer").annotate(n=Sum("amount")).values("n")
    spent = Coalesce(Subquery(paid_sum), Value(0), output_field=AmountField())
    credited = Coalesce(Subquery(credited_sum), Value(0), output_field=AmountField())
    return Customer.objects.annotate(
        total_spent=ExpressionWrapper(spent - credited, output_field=AmountField()),
        order_count=Coalesce(Subquery(paid.annotate(n=Count("pk")).values("n")), 0),
    )
