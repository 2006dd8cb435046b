"""The Store API's route for changing the prices on a subscription."""

from typing import Annotated

from msgspec import Meta

from billing.api.subscribers.subscriptions import SubscriptionAnswer, SubscriptionView
from billing.selling.items import Proration, RequestedItemChange, change_items
from catalog.prices import item_prices
from catalog.stores.api.endpoints import endpoint
from catalog.stores.api.types import CamelBody, Count, Id, needs_either
from catalog.stores.tokens import Scope


class ItemEdit(CamelBody):
    """One addition, change or removal. It needs an `id`, a `priceId`, or both."""

    id: Id | None = None
    """The item to change or remove. Without it, `priceId` is added as a new item."""
    price_id: Id | None = None
    """The price to add, or with `id` the price that replaces the item's."""
    quantity: Count | None = None
    """The item's quantity, which must be 1 for a metered price. If it is left out, a new item gets 1 and an
    existing one keeps its own.
    """
    deleted: bool = False
    """Whether to remove the item named by `id`. The product's base fee cannot be removed."""


class ItemEdits(CamelBody):
    items: Annotated[
        list[Annotated[ItemEdit, needs_either("id", "priceId")]], Meta(min_length=1, max_length=100)
    ]
    """The edits. Either all of them apply or none does, and they must leave 1 to 50 prices."""
    proration_behavior: Proration = Proration.IMMEDIATELY
    """How the rest of the term is billed. `IMMEDIATELY` invoices a rise in a fee now, and `AT_RENEWAL` adds
    it to the next renewal. Both return a fall as account credit. `NONE` charges and credits nothing.
    """


class SubscriptionItems(SubscriptionView):
    @endpoint(Scope.SUBSCRIPTIONS_WRITE, calls_gateway=True)
    def patch(self, subscription_id: str, body: ItemEdits) -> SubscriptionAnswer:
        """Add, remove and resize items

        Items that are not named stay as they are. The difference in each fixed fee is prorated by the second.
        The change stands even if its invoice is declined.
        """
        edits = [
            RequestedItemChange(
                each.id,
                self.find(item_prices(), each.price_id) if each.price_id else None,
                each.quantity,
                each.deleted,
            )
            for each in body.items
        ]
        change_items(self.subscription(subscription_id), edits, body.proration_behavior, self.store.now())
        return self.answer(subscription_id)
