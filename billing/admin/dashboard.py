from collections import Counter
from dataclasses import replace
from datetime import date, timedelta
from typing import Any

from django.http import HttpRequest

from billing.admin.attention import needs_attention
from billing.admin.checklist import checklist
from billing.admin.tables import charts_panel
from billing.notices.statement import day
from billing.reports.charts import MOST_SERIES, Chart, daily_chart
from billing.reports.figures import DAYS, Figures, figures_of, midnight
from catalog.currencies import money
from catalog.stores.admin.access import chosen_store
from catalog.stores.admin.display import Panel, pager
from catalog.stores.models import Store

MOST_BACK = 999


def _amounts(by_currency: dict[str, int]) -> list[str]:
    return [money(amount, currency) for currency, amount in sorted(by_currency.items())] or ["—"]


def _events_chart(figures: Figures) -> Chart:
    """Split by event name, where there are few enough to tell apart."""
    by_name, first, last = figures.events, figures.first, figures.last
    chart = daily_chart(
        "Events", "Per day (UTC)", sum(map(Counter, by_name.values()), Counter[date]()), first, last
    )
    if not 1 < len(by_name) <= MOST_SERIES:
        return chart
    return replace(
        chart, series={name: daily_chart("", "", by_name[name], first, last).bars for name in sorted(by_name)}
    )


def _store_context(store: Store, back: int, *, afresh: bool) -> dict[str, Any]:
    figures = figures_of(store, back, afresh=afresh)
    billed, events, first, last = figures.billed, _events_chart(figures), figures.first, figures.last
    revenue_charts = [
        daily_chart(currency, "Per day, before tax", days, first, last, currency=currency)
        for currency, days in (sorted(billed.items()) or [(store.currency, {})])
    ]
    within = f"in {DAYS} days" + f" to {day(midnight(last))}" * bool(back)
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
            (f"Refunded {within}", _amounts(figures.refunded), "With tax"),
            ("Projected", _amounts(figures.projected), "Open periods so far, before tax"),
            ("Subscriptions", [f"{figures.running:,}"], "Active, trialing or past due"),
            (
                f"Events {within}",
                [f"{sum(bar.number for bar in events.bars):,}"],
                "Counted for a subscription",
            ),
        ],
        "as_of": figures.as_of,
        "back": back,
        "attention": list(needs_attention(store, midnight(store.now().date() - timedelta(days=DAYS - 1)))),
        "panels": panels,
        "checklist": checklist(store),
    }


def dashboard(request: HttpRequest, context: dict[str, Any]) -> dict[str, Any]:
    """Shows one store at a time, since each has its own clock."""
    store, back = chosen_store(request), request.GET.get("back", "")[:9]
    stretches = min(int(back), MOST_BACK) if back.isdecimal() else 0
    shown = _store_context(store, stretches, afresh="afresh" in request.GET) if store else {}
    return context | {"title": "Dashboard", "store": store} | shown
