"""Reads what is stored of some customers. Rows are plain values, so that no model's arithmetic is within reach."""

from collections import defaultdict
from collections.abc import Collection
from types import SimpleNamespace
from typing import Any

from django.db.models import F, Q, QuerySet

from billing.models import (
    Attempt,
    Checkout,
    CreditNote,
    Dispute,
    Invoice,
    InvoiceLine,
    LedgerEntry,
    OneOff,
    Refund,
    Repayment,
    SandboxCharge,
    SandboxRefund,
)
from catalog.models import Coupon
from catalog.stores.models import DatedTerms
from subscriptions.models import Customer, Item, Period, Redemption, Subscription
from usage.models import Segment, Voiding

Row = SimpleNamespace


def rows_of(queryset: QuerySet[Any], *columns: str) -> list[Row]:
    return [Row(**values) for values in queryset.order_by("pk").values(*columns)]


def _hang(owners: list[Row], name: str, rows: list[Row], key: str) -> None:
    """Gives each owner the list of the rows whose `key` is its id."""
    by_owner = defaultdict(list)
    for row in rows:
        by_owner[getattr(row, key)].append(row)
    for owner in owners:
        setattr(owner, name, by_owner[owner.id])


def _read_invoices(customer_ids: Collection[int], attempts: list[Row], ledger: list[Row]) -> list[Row]:
    invoices = rows_of(Invoice.objects.filter(customer__in=customer_ids))
    theirs = Q(invoice__in=[invoice.id for invoice in invoices])
    repayments = rows_of(Repayment.objects.filter(theirs))
    _hang(invoices, "lines", rows_of(InvoiceLine.objects.filter(theirs)), "invoice_id")
    _hang(invoices, "credit_notes", rows_of(CreditNote.objects.filter(theirs)), "invoice_id")
    _hang(invoices, "refunds", rows_of(Refund.objects.filter(theirs)), "invoice_id")
    disputes = Dispute.objects.annotate(invoice=F("attempt__invoice")).filter(theirs)
    _hang(invoices, "disputes", rows_of(disputes), "invoice")
    _hang(invoices, "repayments", repayments, "invoice_id")
    _hang(invoices, "unused_time", repayments, "pays_id")
    _hang(invoices, "attempts", attempts, "invoice_id")
    _hang(invoices, "ledger", ledger, "invoice_id")
    _hang(invoices, "replacements", invoices, "replaces_id")
    return invoices


def read_customers(store_id: int, customer_ids: Collection[int]) -> list[Row]:
    customers = rows_of(Customer.objects.filter(pk__in=customer_ids), "id", "public_id")
    subscriptions = rows_of(Subscription.objects.filter(customer__in=customer_ids))
    subscription_ids = [subscription.id for subscription in subscriptions]
    theirs = Q(subscription__in=subscription_ids)
    ledger = rows_of(LedgerEntry.objects.filter(customer__in=customer_ids))
    attempts = rows_of(Attempt.objects.filter(theirs))
    if in_sandbox := [attempt.id for attempt in attempts if attempt.gateway == "sandbox"]:
        _hang(
            attempts,
            "gateway_charges",
            rows_of(SandboxCharge.objects.filter(attempt__in=in_sandbox)),
            "attempt_id",
        )
        _hang(
            attempts,
            "gateway_refunds",
            rows_of(SandboxRefund.objects.filter(attempt__in=in_sandbox)),
            "attempt_id",
        )
    invoices = _read_invoices(customer_ids, attempts, ledger)
    terms = rows_of(
        DatedTerms.objects.filter(
            Q(kind="SUBSCRIPTION", subject__in=subscription_ids)
            | Q(kind__in=("CUSTOMER", "GRANT"), subject__in=customer_ids),
            store=store_id,
        )
    )

    _hang(subscriptions, "terms", [row for row in terms if row.kind == "SUBSCRIPTION"], "subject")
    _hang(subscriptions, "items", rows_of(Item.objects.filter(theirs)), "subscription_id")
    _hang(subscriptions, "periods", rows_of(Period.objects.filter(theirs)), "subscription_id")
    _hang(subscriptions, "one_offs", rows_of(OneOff.objects.filter(theirs)), "subscription_id")
    _hang(subscriptions, "redemptions", rows_of(Redemption.objects.filter(theirs)), "subscription_id")
    _hang(subscriptions, "segments", rows_of(Segment.objects.filter(theirs)), "subscription_id")
    _hang(
        subscriptions,
        "checkouts",
        rows_of(Checkout.objects.filter(theirs), "subscription_id", "step", "vouched"),
        "subscription_id",
    )
    held = Coupon.objects.filter(pk__in={each.coupon_id for each in subscriptions} - {None})
    coupons = {coupon.id: vars(coupon) for coupon in rows_of(held, "id", "kind", "value", "periods")}
    for subscription in subscriptions:
        subscription.coupon = coupons.get(subscription.coupon_id)
    _hang(subscriptions, "invoices", invoices, "subscription_id")
    _hang(customers, "subscriptions", subscriptions, "customer_id")
    _hang(customers, "invoices", invoices, "customer_id")
    _hang(customers, "voidings", rows_of(Voiding.objects.filter(customer__in=customer_ids)), "customer_id")
    _hang(customers, "ledger", ledger, "customer_id")
    _hang(customers, "places", [row for row in terms if row.kind == "CUSTOMER"], "subject")
    _hang(customers, "grants", [row for row in terms if row.kind == "GRANT"], "subject")
    return customers
