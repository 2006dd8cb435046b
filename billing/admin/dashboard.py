from collections.abc import Iterator
from datetime import datetime, time, timedelta
from functools import partial
from typing import Any

from django.conf import settings
from django.db.models import Count, Q, Sum
from django.http import HttpRequest
from django.utils import timezone

from billing.admin.tables import charts_panel
from billing.charts import daily_chart
from billing.models import Attempt, Dispute, Invoice, Refund, StripeAccount, WriteOff
from billing.revenue import billed_by_day, projected_revenue
from catalog.currencies import money
from catalog.models import Meter
from catalog.stores.admin.access import visible_stores
from catalog.stores.admin.display import anchor, list_url, url_of
from catalog.stores.heartbeat import stopped_queues
from catalog.stores.models import Store
from subscriptions.models import Email, Subscription
from subscriptions.states import ACCEPTS_USAGE
from usage.models import Event, Total

DAYS = 30
COUNTED_UP_TO = 1000


def needs_attention(store: Store, since: datetime) -> Iterator[str]:
    for queue in stopped_queues():
        yield f"No worker has served the {queue} queue in the last minute. Start beat and a worker, and check Redis."
    if not store.sandbox and not StripeAccount.objects.filter(store=store).exists():
        yield anchor(url_of(store), "This store has no payment gateway, so it cannot charge cards")
    if not store.sandbox and not settings.SEND_EMAIL:
        yield "EMAIL_URL is not set, so emails wait in the outbox."

    meters = list(Meter.objects.filter(store=store, product=None).values_list("pk", flat=True))
    late = Q(failures__gt=0, sent_at=None) | Q(due_at__lt=timezone.now() - timedelta(minutes=10))
    lists: dict[str, tuple[Any, str, dict[str, object]]] = {
        "Parked subscriptions": (
            Subscription.objects.exclude(parked_reason=""),
            "subscriptions_subscription",
            {"parked": 1},
        ),
        "Subscriptions past due": (
            Subscription.objects.filter(status="PAST_DUE"),
            "subscriptions_subscription",
            {"status__exact": "PAST_DUE"},
        ),
        "Invoices held as too large": (
            Invoice.objects.filter(status="HELD"),
            "billing_invoice",
            {"status__exact": "HELD"},
        ),
        "Overdue transfers": (
            Invoice.objects.filter(status="OPEN", pay_by__lt=store.now()),
            "billing_invoice",
            {"status__exact": "OPEN"},
        ),
        "Payments with an unknown outcome": (
            Attempt.objects.filter(status="UNKNOWN", check_at__isnull=False),
            "billing_attempt",
            {"status__exact": "UNKNOWN"},
        ),
        "Refunds not yet completed": (
            Refund.objects.filter(check_at__isnull=False),
            "billing_refund",
            {"status__exact": "PENDING"},
        ),
        "Open disputes": (Dispute.objects.filter(is_open=True), "billing_dispute", {"is_open__exact": 1}),
        "Failing webhook endpoints": (
            store.endpoints.filter(failing=True, is_enabled=True),
            "webhooks_endpoint",
            {"failing__exact": 1},
        ),
        "Emails that could not be sent": (Email.objects.filter(late), "subscriptions_email", {}),
        f"Amounts forgone in the last {DAYS} days": (
            WriteOff.objects.filter(at__gte=since),
            "billing_writeoff",
            {},
        ),
    }
    counted = [
        (label, rows.filter(store=store), model, query) for label, (rows, model, query) in lists.items()
    ]
    counted.append(
        (
            "Unattributed events",
            Event.objects.filter(segment=None, meter_id__in=meters),
            "usage_event",
            {"unattributed": 1},
        )
    )
    for label, rows, model, query in counted:
        if count := rows[:COUNTED_UP_TO].count():
            yield anchor(
                list_url(model, store=store.pk, **query),
                f"{label}: {count:,}{' or more' * (count == COUNTED_UP_TO)}",
            )


def _amounts(by_currency: dict[str, int]) -> list[str]:
    return [money(amount, currency) for currency, amount in sorted(by_currency.items())] or ["—"]


def _store_context(store: Store) -> dict[str, Any]:
    today = store.now().date()
    first = today - timedelta(days=DAYS - 1)
    since = datetime.combine(first, time(), store.now().tzinfo)
    billed = billed_by_day(store, since)
    events = dict(
        Total.objects.filter(meter__store=store, day__range=(first, today))
        .values_list("day")
        .annotate(Sum("events"))
    )
    running = Subscription.objects.filter(store=store, status__in=ACCEPTS_USAGE).aggregate(n=Count("pk"))["n"]
    revenue_charts = [
        daily_chart(currency, "Per day, before tax", days, first, today, partial(money, currency=currency))
        for currency, days in (sorted(billed.items()) or [("Revenue", {})])
    ]
    return {
        "figures": [
            (
                f"Billed in {DAYS} days",
                _amounts({currency: sum(days.values()) for currency, days in billed.items()}),
                "Before tax",
            ),
            ("Projected", _amounts(projected_revenue(store)), "Open periods so far, before tax"),
            ("Subscriptions", [f"{running:,}"], "Active, trialing or past due"),
            (f"Events in {DAYS} days", [f"{sum(events.values()):,}"], "Counted for a subscription"),
        ],
        "attention": list(needs_attention(store, since)),
        "panels": [
            charts_panel("Billed", revenue_charts),
            charts_panel("Usage", [daily_chart("Events", "Per day (UTC)", events, first, today)]),
        ],
        "has_products": store.product_set.exists(),
    }


def dashboard(request: HttpRequest, context: dict[str, Any]) -> dict[str, Any]:
    """Shows one store at a time, since each has its own clock. The choice is kept for the session."""
    stores = list(visible_stores(request))
    wanted = request.GET.get("store") or request.session.get("dashboard_store")
    store = next((store for store in stores if str(store.pk) == wanted), stores[0] if stores else None)
    if store and "store" in request.GET:
        request.session["dashboard_store"] = str(store.pk)
    return (
        context
        | {"title": "Dashboard", "stores": stores, "store": store}
        | (_store_context(store) if store else {})
    )
