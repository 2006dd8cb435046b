from datetime import datetime, time, timedelta
from functools import partial
from typing import Any

from django.db.models import Count, Sum
from django.http import HttpRequest

from billing.admin.attention import needs_attention
from billing.admin.tables import charts_panel
from billing.reports.charts import daily_chart
from billing.reports.revenue import billed_by_day, projected_revenue
from catalog.currencies import money
from catalog.stores.admin.access import chosen_store, visible_stores
from catalog.stores.models import Store
from subscriptions.models import Subscription
from subscriptions.states import ACCEPTS_USAGE
from usage.models import Total

DAYS = 30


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
    """Shows one store at a time, since each has its own clock."""
    stores, store = list(visible_stores(request)), chosen_store(request)
    return (
        context
        | {"title": "Dashboard", "stores": stores, "store": store}
        | (_store_context(store) if store else {})
    )
