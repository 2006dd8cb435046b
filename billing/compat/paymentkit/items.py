"""PaymentKit's route for changing the items of a subscription."""

from typing import Annotated, Literal

from msgspec import Meta

from billing.compat.paymentkit.subscriptions import SubscriptionView
from billing.models import Invoice
from billing.selling.items import Proration, RequestedItemChange, change_items
from catalog.prices import item_prices
from catalog.stores.api.endpoints import endpoint
from catalog.stores.api.types import Answer, Body, Count, Id, Unsupported
from catalog.stores.tokens import Scope

PRORATION_BEHAVIOURS = {
    "always_invoice": Proration.IMMEDIATELY,
    "create_prorations": Proration.AT_RENEWAL,
    "none": Proration.NONE,
}


class ItemEdit(Body):
    """One change to a subscription's items. It needs an `id` to change or remove an item, or a `price_id` to
    add one.
    """

    id: Id | None = None
    """The id of the item to change or remove. Leave it out to add an item."""
    price_id: Id | None = None
    """The price to add, which is required if there is no `id`. With an `id`, it replaces that item's price.
    It must have the subscription's currency and billing interval.
    """
    quantity: Count | None = None
    """The item's quantity, which must be 1 for a metered price. By default, a new item has 1 and an existing
    item keeps its quantity.
    """
    deleted: bool | None = None
    """Set this to true to remove the item that `id` names."""


class ItemEdits(Body):
    """Changes to a subscription's items. Either all of them are made, or none is."""

    items: Annotated[list[ItemEdit], Meta(min_length=1, max_length=100)]
    """The changes. Items that are not named stay as they are, and at least one item must remain."""
    proration_behavior: Literal["always_invoice", "create_prorations", "none"] | None = None
    """How a higher fee is charged for the rest of the period. `create_prorations`, the default, adds it to
    the next renewal invoice, and `always_invoice` invoices it now. With either, the unused time of a lowered
    fee becomes account credit. `none` charges and credits nothing.
    """
    proration_date: Unsupported | None = None
    """Not supported: a change is always prorated from now. Only an empty value is accepted."""


class ItemsUpdated(Answer):
    """The outcome of a change to a subscription's items."""

    subscription_id: str
    invoice_id: str | None
    """The invoice that `always_invoice` issued for the change, or null if there is none."""
    payment_status: Literal["paid", "failed", "pending"] | None
    """The state of that invoice's payment, or null if there is no invoice. The change stands even if the
    payment failed.
    """
    payment_error: str | None
    """Why the payment failed, or null if it did not."""
    floating_items_created: int
    """How many proration lines the change has added to the next renewal invoice."""
    proration_amount_atom: int
    """The amount charged for the rest of the period, less the amount credited for unused time, in minor
    units. It is negative if the credit is larger.
    """


def _payment_outcome(
    invoice: Invoice | None,
) -> tuple[Literal["paid", "failed", "pending"] | None, str | None]:
    """Returns the `payment_status` and `payment_error` of the invoice for a change of items."""
    if invoice is None:
        return None, None
    invoice.refresh_from_db()
    if not invoice.amount_outstanding:
        return "paid", None
    if invoice.failures:
        return "failed", invoice.attempts.latest("pk").message
    return "pending", None


class SubscriptionItems(SubscriptionView):
    @endpoint(Scope.SUBSCRIPTIONS_WRITE, calls_gateway=True)
    def patch(self, subscription_id: str, body: ItemEdits) -> ItemsUpdated:
        """Add, remove or change a subscription's items

        The subscription must be active or in its trial. By default, a higher fee for the rest of the period
        is charged at the next renewal.
        """
        edits = [
            RequestedItemChange(
                each.id,
                self.find(item_prices(), each.price_id) if each.price_id else None,
                each.quantity,
                bool(each.deleted),
            )
            for each in body.items
        ]
        proration = PRORATION_BEHAVIOURS[body.proration_behavior or "create_prorations"]
        changed = change_items(self.subscription(subscription_id), edits, proration, self.store.now())
        status, error = _payment_outcome(changed.invoice)
        return ItemsUpdated(
            subscription_id=subscription_id,
            invoice_id=changed.invoice.public_id if changed.invoice else None,
            payment_status=status,
            payment_error=error,
            floating_items_created=changed.waiting_lines,
            proration_amount_atom=changed.charged - changed.credited,
        )
