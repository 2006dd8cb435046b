from typing import Annotated

from msgspec import Meta

from billing.api.subscriptions import SubscriptionAnswer, SubscriptionView
from billing.selling.items import Edit, Proration, change_items
from catalog.prices import item_prices
from catalog.stores.api.endpoints import endpoint
from catalog.stores.api.types import CamelBody, Count, Id
from catalog.stores.tokens import Scope


class ItemEdit(CamelBody):
    id: (
        Annotated[Id, Meta(description="The item to change or remove. Without it, the price is added.")]
        | None
    ) = None
    price_id: Id | None = None
    quantity: Count | None = None
    deleted: bool = False


class ItemEdits(CamelBody):
    items: Annotated[list[ItemEdit], Meta(min_length=1, max_length=100)]
    proration_behavior: Proration = Proration.IMMEDIATELY


class SubscriptionItems(SubscriptionView):
    @endpoint(Scope.SUBSCRIPTIONS_WRITE, calls_gateway=True)
    def patch(self, subscription_id: str, body: ItemEdits) -> SubscriptionAnswer:
        """Add, remove and resize items

        A rise in a fee is prorated by the second, and a fall becomes credit. Items that are not named stay.
        """
        edits = [
            Edit(
                each.id,
                self.find(item_prices(), each.price_id) if each.price_id else None,
                each.quantity,
                each.deleted,
            )
            for each in body.items
        ]
        change_items(self.subscription(subscription_id), edits, body.proration_behavior, self.store.now())
        return self.answer(subscription_id)
