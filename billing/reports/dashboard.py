"""Computes the figures on the admin's dashboard.

A large store's figures are slow to compute, so a scheduled task keeps them cached in Redis.
"""

from collections import Counter, defaultdict
from contextlib import suppress
from datetime import UTC, date, datetime, time, timedelta

import msgspec
from django.db.models import Count, Sum
from django.utils import timezone
from msgspec import Struct

from billing.reports.revenue import billed_by_day, projected_revenue, refunded_since
from catalog.foundation.redis_client import try_redis
from catalog.stores.models import Store
from subscriptions.models import Subscription
from subscriptions.states import ACCEPTS_USAGE
from usage.models import Total

# The dashboard shows this many days at a time.
DAYS_SHOWN = 30
# A store's figures are cached if it has more than this many running subscriptions.
LARGE_STORE_SUBSCRIPTIONS = 500
CACHE_SECONDS = 15 * 60


class DashboardFigures(Struct):
    """The dashboard's figures for the days from `first` to `last`, both included, in UTC."""

    first: date
    last: date
    # These three are keyed by currency. `projected` is about the open periods, whichever days are shown.
    billed: dict[str, dict[date, int]]
    refunded: dict[str, int]
    projected: dict[str, int]
    # The number of subscriptions that accept usage now.
    running: int
    # The number of events on each day, keyed by event name.
    events: dict[str, dict[date, int]]
    # When cached figures were computed, in real time rather than by a sandbox's clock. None if not cached.
    as_of: datetime | None = None


def midnight(on: date) -> datetime:
    return datetime.combine(on, time(), UTC)


def _compute_figures(store: Store, back: int) -> DashboardFigures:
    last = store.now().date() - timedelta(days=DAYS_SHOWN * back)
    first = last - timedelta(days=DAYS_SHOWN - 1)
    since, until = midnight(first), midnight(last + timedelta(days=1))
    events: dict[str, dict[date, int]] = defaultdict(Counter)
    totals = Total.objects.filter(meter__store=store, day__range=(first, last))
    for name, on, count in totals.values_list("meter__event_name", "day").annotate(Sum("events")):
        events[name][on] = count
    return DashboardFigures(
        first,
        last,
        billed_by_day(store, since, until),
        refunded_since(store, since, until),
        projected_revenue(store),
        Subscription.objects.filter(store=store, status__in=ACCEPTS_USAGE).count(),
        events,
    )


def dashboard_figures(store: Store, back: int = 0, *, afresh: bool = False) -> DashboardFigures:
    """Returns a store's figures, from the cache if they are there and `afresh` is false.

    `back` pages through history: 0 is the latest 30 days, 1 is the 30 days before those, and so on.
    """
    key = f"figures:{store.public_id}:{back}:{store.clock or store.now().date()}"
    if not afresh:
        cached = try_redis(lambda redis: redis.get(key))
        if isinstance(cached, bytes):
            # Another version of Meterbook may have cached them in a different shape.
            with suppress(msgspec.ValidationError):
                return msgspec.json.decode(cached, type=DashboardFigures)
    started, figures = timezone.now(), _compute_figures(store, back)
    if figures.running > LARGE_STORE_SUBSCRIPTIONS:
        figures.as_of = started
        try_redis(lambda redis: redis.set(key, msgspec.json.encode(figures), ex=CACHE_SECONDS))
    elif afresh:
        try_redis(lambda redis: redis.delete(key))
    return figures


def refresh_large_stores() -> None:
    """Recomputes and caches the latest figures of every large store."""
    running = Subscription.objects.filter(status__in=ACCEPTS_USAGE).values("store")
    large = running.annotate(count=Count("pk")).filter(count__gt=LARGE_STORE_SUBSCRIPTIONS).values("store")
    for store in Store.objects.filter(pk__in=large):
        dashboard_figures(store, afresh=True)
