"""The webhooks that billing sends."""

from datetime import datetime
from typing import Any

from billing.invoicing.orders import orders
from billing.models import Checkout, Invoice
from catalog.models import Product
from catalog.stores.api.types import number
from subscriptions.models import Subscription
from subscriptions.webhooks.models import EventType
from subscriptions.webhooks.publishing import publish, subscription_data


def _order(subscription: Subscription, invoice: Invoice | None) -> dict[str, Any] | None:
    candidates = orders().filter(pk=invoice.pk) if invoice else orders().filter(subscription=subscription)
    if (order := candidates.order_by("pk").last()) is None:
        return None
    product_id = subscription.product.public_id
    return {
        "id": order.order_id,
        "invoiceId": order.public_id,
        "orderNumber": str(order),
        "status": vars(order)["order_status"],
        "amount": order.total,
        "currency": order.currency,
        "customFields": {},
        "metadata": subscription.metadata,
        "items": [
            {
                "productId": product_id,
                "variantId": None,
                "name": line.description,
                "quantity": number(line.quantity),
                "amount": line.amount,
            }
            for line in order.lines.all()
        ],
    }


def announce(
    event: EventType, subscription: Subscription, now: datetime, invoice: Invoice | None = None, **extra: Any
) -> None:
    """Call it after saving, since the payload is read from what is stored. Its order is the latest by default."""

    def data() -> dict[str, Any]:
        tried = invoice.attempts.order_by("pk").last() if invoice and event.startswith("PAYMENT_") else None
        payment = {"payment": {"id": tried.public_id, "amount": tried.amount}} if tried else {}
        return {"order": _order(subscription, invoice), **subscription_data(subscription), **payment, **extra}

    publish(subscription.store_id, event, now, data)


def announce_checkout(event: EventType, checkout: Checkout, now: datetime) -> None:
    """A checkout that is not paid yet has no invoice, so its order goes by the checkout's id."""

    def data() -> dict[str, Any]:
        offer = checkout.offer
        bill = checkout.bill
        buyer = checkout.buyer
        item = {
            "productId": Product.objects.get(pk=offer.product_id).public_id,
            "variantId": None,
            "name": offer.title,
            "quantity": offer.quantity,
            "amount": bill.lines[0].amount,
        }
        order = {
            "id": checkout.public_id,
            "orderNumber": checkout.public_id,
            "status": event.removeprefix("PAYMENT_"),
            "amount": bill.total,
            "currency": offer.currency,
            "customFields": {},
            "metadata": checkout.metadata,
            "items": [item],
        }
        return {"order": order, "customer": {"id": None, "email": buyer and buyer.email}}

    publish(checkout.store_id, event, now, data)
