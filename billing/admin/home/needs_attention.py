"""The dashboard's list of things that need an operator's attention.

docs/operating.md says what to do about each item.
"""

from collections.abc import Iterator
from datetime import datetime, timedelta
from typing import Any

from django.conf import settings
from django.db.models import Exists, OuterRef, Q, QuerySet
from django.utils import timezone

from billing.gateways.incidents import blocked_invoices
from billing.models import (
    Attempt,
    Difference,
    Dispute,
    GatewayIncident,
    Invoice,
    Mismatch,
    Refund,
    StripeAccount,
    WriteOff,
)
from billing.notices.statement import format_day
from catalog.foundation.formats.vat import vat_number
from catalog.foundation.workers.heartbeat import stopped_queues
from catalog.models import Meter
from catalog.stores.admin.display import anchor, format_time, list_url, url_of
from catalog.stores.models import Store
from subscriptions.models import Email, Subscription
from subscriptions.states import awaiting_review
from usage.models import Event

# Counting stops here, so that a large backlog cannot slow the dashboard down.
MAX_COUNTED = 1000
EMAIL_LATE_AFTER = timedelta(minutes=10)


def _setup_problems(store: Store) -> Iterator[str]:
    """Yields a message for each problem with the workers, the gateway, or the store's settings."""
    for queue in stopped_queues():
        yield f"No worker has served the {queue} queue in the last minute. Start beat and a worker, and check Redis."
    if not store.sandbox and not StripeAccount.objects.filter(store=store).exists():
        yield anchor(url_of(store), "This store has no payment gateway, so it cannot charge cards")
    if store.reverse_charge and not vat_number(store.tax_id, store.country):
        yield anchor(
            url_of(store), "Reverse-charge invoices must show this store's VAT number, and it has none"
        )
    for incident in GatewayIncident.objects.filter(store=store).order_by("pk"):
        yield anchor(url_of(store), f"Since {format_time(incident.since)}: {incident}")
    if not store.sandbox and not settings.SEND_EMAIL:
        yield "EMAIL_URL is not set, so emails wait in the outbox."


def _problem_lists(store: Store, since: datetime) -> Iterator[tuple[str, QuerySet[Any], dict[str, object]]]:
    """Yields a label, the affected rows, and the admin list's filter, for each kind of problem."""
    differences = Difference.objects.filter(store=store, accepted=False)
    yield "Differences that the auditor found", differences, {"accepted__exact": 0}
    mismatches = Mismatch.objects.filter(store=store, accepted=False)
    yield "Mismatches with Stripe", mismatches, {"accepted__exact": 0}
    subscriptions = Subscription.objects.filter(store=store)
    yield "Parked subscriptions", subscriptions.exclude(parked_reason=""), {"parked": 1}
    yield "Renewals that await review", awaiting_review().filter(store=store), {"review": 1}
    yield "Subscriptions past due", subscriptions.filter(status="PAST_DUE"), {"status__exact": "PAST_DUE"}

    invoices = Invoice.objects.filter(store=store)
    overdue = invoices.filter(status="OPEN", pay_by__lt=store.now())
    yield "Invoices too large to charge", invoices.filter(status="HELD"), {"status__exact": "HELD"}
    yield (
        "Invoices that wait for Stripe",
        blocked_invoices().filter(store=store),
        {"status__exact": "OPEN", "blocks__gt": 0},
    )
    yield "Overdue transfers", overdue, {"status__exact": "OPEN"}

    unknown = Attempt.objects.filter(store=store, status="UNKNOWN", check_at__isnull=False)
    refunds = Refund.objects.filter(store=store, check_at__isnull=False)
    yield "Payments with an unknown outcome", unknown, {"status__exact": "UNKNOWN"}
    yield "Refunds not yet completed", refunds, {"status__exact": "PENDING"}
    # A failed refund needs no more attention once its invoice has a later refund that has not failed.
    later_refunds = Refund.objects.filter(invoice=OuterRef("invoice"), pk__gt=OuterRef("pk")).exclude(
        status="FAILED"
    )
    failed = Refund.objects.filter(~Exists(later_refunds), store=store, failed_at__gte=since)
    yield f"Refunds that failed since {format_day(since)}", failed, {"status__exact": "FAILED"}
    yield "Open disputes", Dispute.objects.filter(store=store, is_open=True), {"is_open__exact": 1}

    failing = store.endpoints.filter(failing=True, is_enabled=True)
    late = Q(failures__gt=0, sent_at=None) | Q(due_at__lt=timezone.now() - EMAIL_LATE_AFTER)
    yield "Failing webhook endpoints", failing, {"failing__exact": 1}
    yield "Emails that could not be sent", Email.objects.filter(late, store=store), {}

    store_wide_meter_ids = list(Meter.objects.filter(store=store, product=None).values_list("pk", flat=True))
    yield (
        f"Amounts written off since {format_day(since)}",
        WriteOff.objects.filter(store=store, at__gte=since),
        {},
    )
    yield (
        "Unattributed events",
        Event.objects.filter(segment=None, voided=None, meter_id__in=store_wide_meter_ids),
        {"unattributed": 1},
    )


def needs_attention(store: Store, since: datetime) -> Iterator[str]:
    """Yields one line, usually a link, for each problem that the store has.

    Failed refunds and write-offs are counted only from `since`, or they could stay on the list for ever.
    """
    yield from _setup_problems(store)
    for label, rows, query in _problem_lists(store, since):
        if count := rows[:MAX_COUNTED].count():
            url = list_url(rows.model._meta.label_lower.replace(".", "_"), store=store.pk, **query)
            yield anchor(url, f"{label}: {count:,}" + (" or more" if count == MAX_COUNTED else ""))
