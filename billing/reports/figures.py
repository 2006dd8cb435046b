"""The dashboard's figures. A large store's take long to work out, so beat keeps them ready in Redis."""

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

DAYS = 30
# In running subscriptions.
LARGE = 500
KEPT_SECONDS = 15 * 60


class Figures(Struct):
    first: date
    last: date
    # By currency.
    billed: dict[str, dict[date, int]]
    refunded: dict[str, int]
    projected: dict[str, int]
    running: int
    # By event name.
    events: dict[str, dict[date, int]]
    # The real time at which they were worked out, if they are kept.
    as_of: datetime | None = None


def midnight(on: date) -> datetime:
    return datetime.combine(on, time(), UTC)


def _work_out(store: Store, back: int) -> Figures:
    last = store.now().date() - timedelta(days=DAYS * back)
    first = last - timedelta(days=DAYS - 1)
    since, until = midnight(first), midnight(last + timedelta(days=1))
    events: dict[str, dict[date, int]] = defaultdict(Counter)
    totals = Total.objects.filter(meter__store=store, day__range=(first, last))
    for name, on, count in totals.values_list("meter__event_name", "day").annotate(Sum("events")):
        events[name][on] = count
    return Figures(
        first,
        last,
        billed_by_day(store, since, until),
        refunded_since(store, since, until),
        projected_revenue(store),
        Subscription.objects.filter(store=store, status__in=ACCEPTS_USAGE).count(),
        events,
    )


def figures_of(store: Store, back: int = 0, *, afresh: bool = False) -> Figures:
    """`back` counts stretches of days before the latest."""
    key = f"figures:{store.public_id}:{back}:{store.clock or store.now().date()}"
    if not afresh and isinstance(kept := try_redis(lambda redis: redis.get(key)), bytes):
        with suppress(msgspec.ValidationError):  # Another version kept them.
            return msgspec.json.decode(kept, type=Figures)
    started, figures = timezone.now(), _work_out(store, back)
    if figures.running > LARGE:
        figures.as_of = started
        try_redis(lambda redis: redis.set(key, msgspec.json.encode(figures), ex=KEPT_SECONDS))
    elif afresh:
        try_redis(lambda redis: redis.delete(key))
    return figures


def refresh_large_stores() -> None:
    running = Subscription.objects.filter(status__in=ACCEPTS_USAGE).values("store")
    large = running.annotate(count=Count("pk")).filter(count__gt=LARGE).values("store")
    for store in Store.objects.filter(pk__in=large):
        figures_of(store, afresh=True)
