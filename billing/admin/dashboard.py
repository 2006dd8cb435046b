from collections import Counter, defaultdict
from dataclasses import replace
from datetime import UTC, date, datetime, time, timedelta
from typing import Any

from django.db.models import Count, Sum
from django.http import HttpRequest

from billing.admin.attention import needs_attention
from billing.admin.checklist import checklist
from billing.admin.tables import charts_panel
from billing.notices.statement import day
from billing.reports.charts import MOST_SERIES, Chart, daily_chart
from billing.reports.revenue import billed_by_day, projected_revenue, refunded_since
from catalog.currencies import money
from catalog.stores.admin.access import chosen_store
from catalog.stores.admin.display import Panel, pager
from catalog.stores.models import Store
from subscriptions.models import Subscription
from subscriptions.states import ACCEPTS_USAGE
from usage.models import Total

DAYS = 30
MOST_BACK = 999


def _amounts(by_currency: dict[str, int]) -> list[str]:
    return [money(amount, currency) for currency, amount in sorted(by_currency.items())] or ["—"]


def _midnight(on: date) -> datetime:
    return datetime.combine(on, time(), UTC)


def _events_chart(store: Store, first: date, last: date) -> Chart:
    """Split by event name, where there are few enough to tell apart."""
    by_name: dict[str, Counter[date]] = defaultdict(Counter)
    totals = Total.objects.filter(meter__store=store, day__range=(first, last))
    for name, on, events in totals.values_list("meter__event_name", "day").annotate(Sum("events")):
        by_name[name][on] = events
    chart = daily_chart("Events", "Per day (UTC)", sum(by_name.values(), Counter[date]()), first, last)
    if not 1 < len(by_name) <= MOST_SERIES:
        return chart
    return replace(
        chart, series={name: daily_chart("", "", by_name[name], first, last).bars for name in sorted(by_name)}
    )


def _store_context(store: Store, back: int) -> dict[str, Any]:
    """`back` counts stretches of days before the latest."""
    today = store.now().date()
    last = today - timedelta(days=DAYS * back)
    first = last - timedelta(days=DAYS - 1)
    since, until = _midnight(first), _midnight(last + timedelta(days=1))
    billed, events = billed_by_day(store, since, until), _events_chart(store, first, last)
    running = Subscription.objects.filter(store=store, status__in=ACCEPTS_USAGE).aggregate(n=Count("pk"))["n"]
    revenue_charts = [
        daily_chart(currency, "Per day, before tax", days, first, last, currency=currency)
        for currency, days in (sorted(billed.items()) or [(store.currency, {})])
    ]
    within = f"in {DAYS} days" + f" to {day(until - timedelta(days=1))}" * bool(back)
    other = pager({"Earlier": f"?back={back + 1}"} | ({"Later": f"?back={back - 1}"} if back else {}))
    panels: list[Panel] = [
        charts_panel("Billed", revenue_charts, more=other),
        charts_panel("Usage", [events]),
    ]
    return {
        "figures": [
            (
                f"Billed {within}",
                _amounts({currency: sum(days.values()) for currency, days in billed.items()}),
                "Before tax and refunds",
            ),
            (f"Refunded {within}", _amounts(refunded_since(store, since, until)), "With tax"),
            ("Projected", _amounts(projected_revenue(store)), "Open periods so far, before tax"),
            ("Subscriptions", [f"{running:,}"], "Active, trialing or past due"),
            (
                f"Events {within}",
                [f"{sum(bar.number for bar in events.bars):,}"],
                "Counted for a subscription",
            ),
        ],
        "attention": list(needs_attention(store, _midnight(today - timedelta(days=DAYS - 1)))),
        "panels": panels,
        "checklist": checklist(store),
    }


def dashboard(request: HttpRequest, context: dict[str, Any]) -> dict[str, Any]:
    """Shows one store at a time, since each has its own clock."""
    store, back = chosen_store(request), request.GET.get("back", "")[:9]
    shown = _store_context(store, min(int(back), MOST_BACK) if back.isdecimal() else 0) if store else {}
    return context | {"title": "Dashboard", "store": store} | shown
