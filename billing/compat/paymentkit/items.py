from typing import Annotated, Literal

from msgspec import Meta

from billing.compat.paymentkit.subscriptions import SubscriptionView
from billing.models import Invoice
from billing.selling.items import Edit, Proration, change_items
from catalog.prices import item_prices
from catalog.stores.api.endpoints import endpoint
from catalog.stores.api.types import Answer, Body, Count, Id, Unsupported
from catalog.stores.tokens import Scope

BEHAVIOURS = {
    "always_invoice": Proration.IMMEDIATELY,
    "create_prorations": Proration.AT_RENEWAL,
    "none": Proration.NONE,
}


class ItemEdit(Body):
    id: Id | None = None
    price_id: Id | None = None
    quantity: Count | None = None
    deleted: bool | None = None


class ItemEdits(Body):
    items: Annotated[list[ItemEdit], Meta(min_length=1, max_length=100)]
    proration_behavior: Literal["always_invoice", "create_prorations", "none"] | None = None
    proration_date: Unsupported | None = None


class ItemsUpdated(Answer):
    subscription_id: str
    invoice_id: str | None
    payment_status: Literal["paid", "failed", "pending"] | None
    payment_error: str | None
    floating_items_created: int
    proration_amount_atom: Annotated[int, Meta(description="What is charged, less what is credited.")]


def _payment(invoice: Invoice | None) -> tuple[Literal["paid", "failed", "pending"] | None, str | None]:
    if invoice is None:
        return None, None
    invoice.refresh_from_db()
    if not invoice.amount_outstanding:
        return "paid", None
    return ("failed", invoice.attempts.latest("pk").message) if invoice.failures else ("pending", None)


class SubscriptionItems(SubscriptionView):
    @endpoint(Scope.SUBSCRIPTIONS_WRITE, calls_gateway=True)
    def patch(self, subscription_id: str, body: ItemEdits) -> ItemsUpdated:
        """Add, remove and resize items

        By default the rest of the period is charged at the renewal.
        """
        edits = [
            Edit(
                each.id,
                self.find(item_prices(), each.price_id) if each.price_id else None,
                each.quantity,
                bool(each.deleted),
            )
            for each in body.items
        ]
        how = BEHAVIOURS[body.proration_behavior or "create_prorations"]
        changed = change_items(self.subscription(subscription_id), edits, how, self.store.now())
        status, error = _payment(changed.invoice)
        return ItemsUpdated(
            subscription_id=subscription_id,
            invoice_id=changed.invoice.public_id if changed.invoice else None,
            payment_status=status,
            payment_error=error,
            floating_items_created=changed.waiting_lines,
            proration_amount_atom=changed.charged - changed.credited,
        )
