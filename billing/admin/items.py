"""A subscription's items, and the form that changes them."""

from collections.abc import Iterator
from datetime import datetime
from typing import Any

from django import forms
from django.db import transaction

from billing.admin.tables import bill_panel
from billing.invoicing.quotes import upcoming
from billing.selling.items import Edit, Proration, change_items, change_items_now
from catalog.currencies import money
from catalog.models import Price
from catalog.prices import item_prices
from catalog.stores.admin.acts import Act
from catalog.stores.admin.display import Facts, Panel, Table, link
from catalog.stores.admin.forms import ActForm
from subscriptions.locking import with_relations
from subscriptions.models import Subscription
from subscriptions.states import Status

PRORATIONS = {
    Proration.IMMEDIATELY: "Invoice the rest of the period now",
    Proration.AT_RENEWAL: "Add the rest of the period to the next renewal",
    Proration.NONE: "Neither charge nor credit the rest of the period",
}


def items_panels(subscription: Subscription) -> Iterator[Panel]:
    items = list(subscription.items.select_related("price"))
    if any(item.price_id for item in items):
        rows = [
            (
                link(item.price, item) if item.price else item,
                item.quantity,
                money(item.amount, subscription.currency) if item.tariff else "By usage",
            )
            for item in items
        ]
        yield Table("Items", ["Item", "Quantity", "Fee"], rows, wide=False)


def items_acts(subscription: Subscription, now: datetime) -> Iterator[Act]:
    items = list(subscription.items.all())
    alike = {
        name: getattr(subscription, name) for name in ("store", "currency", "interval", "interval_count")
    }
    addable = item_prices().filter(**alike).exclude(pk__in=[item.price_id or 0 for item in items])
    if subscription.status not in (Status.ACTIVE, Status.TRIALING) or not (
        any(item.price_id for item in items) or addable.exists()
    ):
        return
    fields = {
        **{
            item.public_id: forms.IntegerField(
                label=str(item), initial=item.quantity, min_value=0, max_value=100_000
            )
            for item in items
        },
        "add": forms.ModelChoiceField(addable, label="Add a price", required=False),
        "quantity": forms.IntegerField(label="Its quantity", initial=1, min_value=1, max_value=100_000),
        "how": forms.ChoiceField(label="Proration", choices=list(PRORATIONS.items())),
    }

    def edits(add: Price | None, quantity: int, **sizes: int) -> list[Edit]:
        return [
            *(Edit(name, None, size, not size) for name, size in sizes.items()),
            *([Edit(None, add, quantity)] if add else []),
        ]

    def change(how: str, **given: Any) -> None:
        change_items(subscription, edits(**given), Proration(how), now)

    @transaction.atomic
    def preview(how: str, **given: Any) -> list[Panel]:
        """Does it, and rolls that back before any card is charged."""
        changed = change_items_now(subscription, edits(**given), Proration(how), now)
        panels = [bill_panel("To be invoiced now", changed.invoice)] if changed.invoice else []
        if changed.credited:
            panels.append(
                Facts(
                    "Unused time",
                    {"To their credits, with any tax on top": money(changed.credited, subscription.currency)},
                )
            )
        panels.append(
            bill_panel("The next renewal, so far", upcoming(with_relations().get(pk=subscription.pk), now))
        )
        transaction.set_rollback(True)
        return panels

    words = "A quantity of 0 removes an item. A removed metered price still bills this period's usage."
    yield Act(
        "items", "Change items", lambda: words, change, type("ItemsForm", (ActForm,), fields), preview=preview
    )
