"""Shows how an edit of a rate would change the bills of running periods, before the edit is saved."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from django.contrib import admin
from django.db import transaction
from django.db.models import Q, QuerySet

from billing.reports.revenue import projected_subtotals
from catalog.admin.effective_dates import rate_changes
from catalog.admin.meters import MeterAdmin, product_meter_price
from catalog.admin.prices import PriceAdmin
from catalog.currencies import money
from catalog.models import Meter, Price
from catalog.prices import apply_price_changes, rate_in_words, update_price
from catalog.stores.admin.display import Facts, Panel, Table, link
from catalog.stores.models import Store
from subscriptions.models import Item, Subscription
from subscriptions.states import ACCEPTS_USAGE

MAX_LISTED = 10


def signed_money(amount: int, currency: str) -> str:
    """Formats a difference in money, with a plus sign if it is an increase."""
    return ("+" if amount > 0 else "") + money(amount, currency)


def _subtotals(store: Store, subscriptions: QuerySet[Subscription]) -> dict[int, int]:
    """Returns each subscription's projected amount so far, before tax, by primary key."""
    return {subscription.pk: amount for subscription, amount in projected_subtotals(store, subscriptions)}


def bill_impact_panels(
    store: Store, subscriptions: QuerySet[Subscription], edit: Callable[[], object], currency: str
) -> list[Panel]:
    """Returns panels that compare the subscriptions' projected bills before and after `edit`.

    The edit is really made, in a transaction that is then rolled back.
    """
    before = _subtotals(store, subscriptions)
    with transaction.atomic():
        edit()
        after = _subtotals(store, subscriptions)
        transaction.set_rollback(True)
    changes = {pk: after[pk] - amount for pk, amount in before.items() if after.get(pk, amount) != amount}
    largest = sorted(changes, key=lambda pk: -abs(changes[pk]))[:MAX_LISTED]
    affected = Subscription.objects.select_related("customer", "product").in_bulk(largest)
    rows = [
        (
            link(affected[pk]),
            money(before[pk], currency),
            money(after[pk], currency),
            signed_money(changes[pk], currency),
        )
        for pk in largest
    ]
    facts: dict[str, object] = {
        "Bills that would change": f"{len(changes):,} of {len(before):,} subscriptions",
        "In all, before tax": signed_money(sum(changes.values()), currency),
    }
    panels: list[Panel] = [Facts("If the new rates reached running periods", facts)]
    if rows:
        panels.append(
            Table("Most affected", ["Subscription", "Bill so far", "At the new rates", "Change"], rows)
        )
    return panels


def _rate_edit_panels(price: Price | None, changes: dict[str, Any]) -> list[Panel]:
    """Returns the panels to confirm before a price is edited, or none if no running subscription is affected.

    Editing a fixed fee affects none, because each subscription keeps the fee that it started with.
    """
    if not price or not price.meter_id:
        return []
    rates = rate_changes(changes)
    if not rates:
        return []
    # A price with an interval is taken as an item. Any other applies to every subscription to its product.
    if price.interval:
        uses_price = Q(pk__in=Item.objects.filter(price=price).values("subscription"))
    else:
        uses_price = Q(product=price.product_id)
    subscriptions = Subscription.objects.filter(uses_price, status__in=ACCEPTS_USAGE)
    revised = price.with_rates({})  # A copy, which is never saved.
    changed_fields = apply_price_changes(revised, rates)
    if not changed_fields or not subscriptions.exists():
        return []
    edit = partial(update_price, price, **rates)
    return [
        Facts("The rate", {"Now": rate_in_words(price), "New": rate_in_words(revised)}),
        *bill_impact_panels(price.store, subscriptions, edit, price.currency),
    ]


@admin.register(Meter)
class MeterAdminWithPreview(MeterAdmin):
    def consequences(self, row: Meter, changes: dict[str, Any]) -> Sequence[Panel]:
        return _rate_edit_panels(product_meter_price(row), changes)


@admin.register(Price)
class PriceAdminWithPreview(PriceAdmin):
    def consequences(self, row: Price, changes: dict[str, Any]) -> Sequence[Panel]:
        return _rate_edit_panels(row, changes)
