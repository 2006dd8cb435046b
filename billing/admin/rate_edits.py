"""Shows what an edit of a rate does to running periods, before it is saved."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from django.contrib import admin
from django.db import transaction
from django.db.models import Q, QuerySet

from billing.reports.revenue import projected_subtotals
from catalog.admin.dating import rates_among
from catalog.admin.meters import MeterAdmin, own_price
from catalog.admin.prices import PriceAdmin
from catalog.currencies import money
from catalog.models import Meter, Price
from catalog.prices import rate_in_words, revise, update_price
from catalog.stores.admin.display import Facts, Panel, Table, link
from catalog.stores.models import Store
from subscriptions.models import Item, Subscription
from subscriptions.states import ACCEPTS_USAGE

LISTED = 10


def signed(amount: int, currency: str) -> str:
    return ("+" if amount > 0 else "") + money(amount, currency)


def _bills(store: Store, subscriptions: QuerySet[Subscription]) -> dict[int, int]:
    return {subscription.pk: amount for subscription, amount in projected_subtotals(store, subscriptions)}


def effect_panels(
    store: Store, subscriptions: QuerySet[Subscription], edit: Callable[[], object], currency: str
) -> list[Panel]:
    """Makes the edit, and rolls it back."""
    before = _bills(store, subscriptions)
    with transaction.atomic():
        edit()
        after = _bills(store, subscriptions)
        transaction.set_rollback(True)
    changes = {pk: after[pk] - amount for pk, amount in before.items() if after.get(pk, amount) != amount}
    largest = sorted(changes, key=lambda pk: -abs(changes[pk]))[:LISTED]
    named = Subscription.objects.select_related("customer", "product").in_bulk(largest)
    rows = [
        (
            link(named[pk]),
            money(before[pk], currency),
            money(after[pk], currency),
            signed(changes[pk], currency),
        )
        for pk in largest
    ]
    facts: dict[str, object] = {
        "Bills that would change": f"{len(changes):,} of {len(before):,} subscriptions",
        "In all, before tax": signed(sum(changes.values()), currency),
    }
    most = [Table("Most affected", ["Subscription", "Bill so far", "At the new rates", "Change"], rows)]
    return [Facts("If the new rates reached running periods", facts), *most * bool(rows)]


def _consequences(price: Price | None, changes: dict[str, Any]) -> list[Panel]:
    """A fixed fee's edit has none, since each subscription keeps the fee that it started with."""
    if not (price and price.meter_id and (rates := rates_among(changes))):
        return []
    has_it = (
        Q(pk__in=Item.objects.filter(price=price).values("subscription"))
        if price.interval
        else Q(product=price.product_id)
    )
    subscriptions = Subscription.objects.filter(has_it, status__in=ACCEPTS_USAGE)
    revised = price.with_rates({})
    if not (revise(revised, rates) and subscriptions.exists()):
        return []
    edit = partial(update_price, price, **rates)
    return [
        Facts("The rate", {"Now": rate_in_words(price), "New": rate_in_words(revised)}),
        *effect_panels(price.store, subscriptions, edit, price.currency),
    ]


@admin.register(Meter)
class WarningMeterAdmin(MeterAdmin):
    def consequences(self, row: Meter, changes: dict[str, Any]) -> Sequence[Panel]:
        return _consequences(own_price(row), changes)


@admin.register(Price)
class WarningPriceAdmin(PriceAdmin):
    def consequences(self, row: Price, changes: dict[str, Any]) -> Sequence[Panel]:
        return _consequences(row, changes)
