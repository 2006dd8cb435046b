"""The admin's front page: a store's headline figures, charts, problems and setup checklist."""

from collections import Counter
from dataclasses import replace
from datetime import date, timedelta
from typing import Any

from django.http import HttpRequest

from billing.admin.home.checklist import setup_checklist
from billing.admin.home.needs_attention import needs_attention
from billing.admin.tables import charts_panel
from billing.notices.statement import format_day
from billing.reports.charts import MAX_SERIES, Chart, daily_chart
from billing.reports.dashboard import DAYS_SHOWN, DashboardFigures, dashboard_figures, midnight
from catalog.currencies import money
from catalog.stores.admin.access import chosen_store
from catalog.stores.admin.display import Panel, pager
from catalog.stores.models import Store

# The dashboard shows a window of `DAYS` days. `?back=` goes back by at most this many windows.
MAX_WINDOWS_BACK = 999


def _amounts(by_currency: dict[str, int]) -> list[str]:
    """Returns one formatted amount for each currency, or a dash if there are none."""
    return [money(amount, currency) for currency, amount in sorted(by_currency.items())] or ["—"]


def _events_chart(figures: DashboardFigures) -> Chart:
    """Returns the chart of events per day, split by event name if the names are few enough to tell apart."""
    by_name, first, last = figures.events, figures.first, figures.last
    daily_totals = sum(map(Counter, by_name.values()), Counter[date]())
    chart = daily_chart("Events", "Per day (UTC)", daily_totals, first, last)
    if not 1 < len(by_name) <= MAX_SERIES:
        return chart
    return replace(
        chart, series={name: daily_chart("", "", by_name[name], first, last).bars for name in sorted(by_name)}
    )


def _store_context(store: Store, back: int, *, afresh: bool) -> dict[str, Any]:
    """Returns the template context for the window of days that is `back` windows before the latest.

    A large store's figures are cached, and `afresh` works them out again.
    """
    figures = dashboard_figures(store, back, afresh=afresh)
    billed, events, first, last = figures.billed, _events_chart(figures), figures.first, figures.last
    revenue_charts = [
        daily_chart(currency, "Per day, before tax", days, first, last, currency=currency)
        for currency, days in (sorted(billed.items()) or [(store.currency, {})])
    ]
    within = f"in {DAYS_SHOWN} days"
    other_windows = {"Earlier": f"?back={back + 1}"}
    if back:
        within += f" to {format_day(midnight(last))}"
        other_windows["Later"] = f"?back={back - 1}"
    panels: list[Panel] = [
        charts_panel("Billed", revenue_charts, more=pager(other_windows)),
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
        "attention": list(
            needs_attention(store, midnight(store.now().date() - timedelta(days=DAYS_SHOWN - 1)))
        ),
        "panels": panels,
        "checklist": setup_checklist(store),
    }


def dashboard_context(request: HttpRequest, context: dict[str, Any]) -> dict[str, Any]:
    """Adds the dashboard's data to the admin index's context. Unfold calls this function.

    The dashboard shows only the chosen store, because each store has its own clock.
    """
    store, back = chosen_store(request), request.GET.get("back", "")[:9]
    windows_back = min(int(back), MAX_WINDOWS_BACK) if back.isdecimal() else 0
    store_context = _store_context(store, windows_back, afresh="afresh" in request.GET) if store else {}
    return context | {"title": "Dashboard", "store": store} | store_context
