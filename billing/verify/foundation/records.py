"""Reads the stored rows of a batch of customers.

The rows are plain values and not model instances, so the auditor cannot call the engine's arithmetic by
accident.
"""

from collections import defaultdict
from collections.abc import Collection
from types import SimpleNamespace
from typing import Any

from django.db.models import F, Q, QuerySet

from billing.models import (
    Attempt,
    Checkout,
    CreditAllocation,
    CreditNote,
    Dispute,
    Invoice,
    InvoiceLine,
    LedgerEntry,
    OneOff,
    Refund,
    SandboxCharge,
    SandboxRefund,
)
from catalog.models import Coupon
from catalog.stores.models import DatedTerms
from subscriptions.models import Customer, Item, Period, Redemption, Subscription
from usage.models import Segment, Voiding

# A database row, with its columns as attributes.
Record = SimpleNamespace


def read_records(queryset: QuerySet[Any], *columns: str) -> list[Record]:
    """Returns the rows in primary key order, with the named columns, or all columns if none is named."""
    return [Record(**values) for values in queryset.order_by("pk").values(*columns)]


def _attach(owners: list[Record], name: str, rows: list[Record], key: str) -> None:
    """Sets the attribute `name` on each owner to the list of rows whose column `key` is the owner's id."""
    by_owner = defaultdict(list)
    for row in rows:
        by_owner[getattr(row, key)].append(row)
    for owner in owners:
        setattr(owner, name, by_owner[owner.id])


def _read_invoices(
    customer_ids: Collection[int], attempts: list[Record], ledger: list[Record]
) -> list[Record]:
    """Returns the customers' invoices, each with its related rows attached.

    An invoice's `repayments` are the credit allocations that credit it. Its `unused_time` is the allocation,
    from an earlier invoice, that pays it. Its `replacements` has the invoice that reissued it, if any.
    """
    invoices = read_records(Invoice.objects.filter(customer__in=customer_ids))
    of_these = Q(invoice__in=[invoice.id for invoice in invoices])
    repayments = read_records(CreditAllocation.objects.filter(of_these))
    _attach(invoices, "lines", read_records(InvoiceLine.objects.filter(of_these)), "invoice_id")
    _attach(invoices, "credit_notes", read_records(CreditNote.objects.filter(of_these)), "invoice_id")
    _attach(invoices, "refunds", read_records(Refund.objects.filter(of_these)), "invoice_id")
    disputes = Dispute.objects.annotate(invoice=F("attempt__invoice")).filter(of_these)
    _attach(invoices, "disputes", read_records(disputes), "invoice")
    _attach(invoices, "repayments", repayments, "invoice_id")
    _attach(invoices, "unused_time", repayments, "pays_id")
    _attach(invoices, "attempts", attempts, "invoice_id")
    _attach(invoices, "ledger", ledger, "invoice_id")
    _attach(invoices, "replacements", invoices, "replaces_id")
    return invoices


def read_customers(store_id: int, customer_ids: Collection[int]) -> list[Record]:
    """Returns the customers, each as a tree of all the rows that the audit needs, apart from usage.

    Dated terms are attached in three places: a subscription's `terms`, a customer's `places` (their address
    and tax exemption), and a customer's `grants`.
    """
    customers = read_records(Customer.objects.filter(pk__in=customer_ids), "id", "public_id")
    subscriptions = read_records(Subscription.objects.filter(customer__in=customer_ids))
    subscription_ids = [subscription.id for subscription in subscriptions]
    of_these = Q(subscription__in=subscription_ids)
    ledger = read_records(LedgerEntry.objects.filter(customer__in=customer_ids))
    attempts = read_records(Attempt.objects.filter(of_these))
    if in_sandbox := [attempt.id for attempt in attempts if attempt.gateway == "sandbox"]:
        _attach(
            attempts,
            "gateway_charges",
            read_records(SandboxCharge.objects.filter(attempt__in=in_sandbox)),
            "attempt_id",
        )
        _attach(
            attempts,
            "gateway_refunds",
            read_records(SandboxRefund.objects.filter(attempt__in=in_sandbox)),
            "attempt_id",
        )
    invoices = _read_invoices(customer_ids, attempts, ledger)
    terms = read_records(
        DatedTerms.objects.filter(
            Q(kind="SUBSCRIPTION", subject__in=subscription_ids)
            | Q(kind__in=("CUSTOMER", "GRANT"), subject__in=customer_ids),
            store=store_id,
        )
    )

    _attach(subscriptions, "terms", [row for row in terms if row.kind == "SUBSCRIPTION"], "subject")
    _attach(subscriptions, "items", read_records(Item.objects.filter(of_these)), "subscription_id")
    _attach(subscriptions, "periods", read_records(Period.objects.filter(of_these)), "subscription_id")
    _attach(subscriptions, "one_offs", read_records(OneOff.objects.filter(of_these)), "subscription_id")
    _attach(
        subscriptions, "redemptions", read_records(Redemption.objects.filter(of_these)), "subscription_id"
    )
    _attach(subscriptions, "segments", read_records(Segment.objects.filter(of_these)), "subscription_id")
    _attach(
        subscriptions,
        "checkouts",
        read_records(Checkout.objects.filter(of_these), "subscription_id", "step", "vouched"),
        "subscription_id",
    )
    in_use = Coupon.objects.filter(pk__in={each.coupon_id for each in subscriptions} - {None})
    coupons = {coupon.id: vars(coupon) for coupon in read_records(in_use, "id", "kind", "value", "periods")}
    for subscription in subscriptions:
        subscription.coupon = coupons.get(subscription.coupon_id)
    _attach(subscriptions, "invoices", invoices, "subscription_id")
    _attach(customers, "subscriptions", subscriptions, "customer_id")
    _attach(customers, "invoices", invoices, "customer_id")
    _attach(
        customers, "voidings", read_records(Voiding.objects.filter(customer__in=customer_ids)), "customer_id"
    )
    _attach(customers, "ledger", ledger, "customer_id")
    _attach(customers, "places", [row for row in terms if row.kind == "CUSTOMER"], "subject")
    _attach(customers, "grants", [row for row in terms if row.kind == "GRANT"], "subject")
    return customers
