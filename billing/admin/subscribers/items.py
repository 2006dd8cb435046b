"""The table of a subscription's items, and the admin action that changes them."""

from collections.abc import Iterator
from datetime import datetime
from typing import Any

from django import forms
from django.db import transaction

from billing.admin.tables import bill_panel
from billing.invoicing.quotes import require_projection
from billing.selling.items import Proration, RequestedItemChange, apply_item_changes, change_items
from catalog.currencies import money
from catalog.models import Price
from catalog.prices import item_prices
from catalog.stores.admin.actions import AdminAction
from catalog.stores.admin.display import Facts, Panel, Table, link
from catalog.stores.admin.forms import ActionForm
from subscriptions.locking import subscriptions_with_relations
from subscriptions.models import Subscription
from subscriptions.states import Status

PRORATION_LABELS = {
    Proration.IMMEDIATELY: "Invoice the rest of the period now",
    Proration.AT_RENEWAL: "Add the rest of the period to the next renewal",
    Proration.NONE: "Neither charge nor credit the rest of the period",
}


def items_panels(subscription: Subscription) -> Iterator[Panel]:
    """Yields the table of items, unless the subscription has only its product's base fee."""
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


def items_actions(subscription: Subscription, now: datetime) -> Iterator[AdminAction]:
    """Yields the admin action that changes quantities, and adds or removes items.

    It is offered for an active or trialing subscription that has a price as an item, or could add one. Only a
    price with the subscription's currency and interval can be added.
    """
    items = list(subscription.items.all())
    must_match = {
        name: getattr(subscription, name) for name in ("store", "currency", "interval", "interval_count")
    }
    addable = item_prices().filter(**must_match).exclude(pk__in=[item.price_id or 0 for item in items])
    if subscription.status not in (Status.ACTIVE, Status.TRIALING):
        return
    has_prices = any(item.price_id for item in items)
    if not has_prices and not addable.exists():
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
        "how": forms.ChoiceField(label="Proration", choices=list(PRORATION_LABELS.items())),
    }

    def edits(add: Price | None, quantity: int, **new_quantities: int) -> list[RequestedItemChange]:
        """Converts the form's values to item edits. `new_quantities` is by item id, and 0 removes an item."""
        result = [
            RequestedItemChange(item_id, None, count, count == 0) for item_id, count in new_quantities.items()
        ]
        if add:
            result.append(RequestedItemChange(None, add, quantity))
        return result

    def change(how: str, **given: Any) -> None:
        change_items(subscription, edits(**given), Proration(how), now)

    @transaction.atomic
    def preview(how: str, **given: Any) -> list[Panel]:
        """Makes the change to see its invoice, then rolls it back. Cards are charged only on commit."""
        changed = apply_item_changes(subscription, edits(**given), Proration(how), now)
        panels = [bill_panel("To be invoiced now", changed.invoice)] if changed.invoice else []
        if changed.credited:
            panels.append(
                Facts(
                    "Unused time",
                    {"To their credits, with any tax on top": money(changed.credited, subscription.currency)},
                )
            )
        panels.append(
            bill_panel(
                "The next renewal, so far",
                require_projection(subscriptions_with_relations().get(pk=subscription.pk), now),
            )
        )
        transaction.set_rollback(True)
        return panels

    explanation = "A quantity of 0 removes an item. A removed metered price still bills this period's usage."
    yield AdminAction(
        "items",
        "Change items",
        lambda: explanation,
        change,
        type("ItemsForm", (ActionForm,), fields),
        preview=preview,
    )
