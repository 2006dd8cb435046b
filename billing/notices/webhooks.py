"""Builds and publishes the webhooks about subscriptions, payments and checkouts."""

from datetime import datetime
from typing import Any

from billing.invoicing.orders import invoices_with_order_status
from billing.models import Checkout, Invoice
from catalog.models import Product
from catalog.stores.api.types import number
from subscriptions.models import Subscription
from subscriptions.webhooks.models import EventType
from subscriptions.webhooks.publishing import publish, subscription_data


def _order_payload(subscription: Subscription, invoice: Invoice | None) -> dict[str, Any] | None:
    """Returns the payload's "order": the given invoice, or else the subscription's latest, or else None."""
    candidates = (
        invoices_with_order_status().filter(pk=invoice.pk)
        if invoice
        else invoices_with_order_status().filter(subscription=subscription)
    )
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


def publish_webhook(
    event: EventType, subscription: Subscription, now: datetime, invoice: Invoice | None = None, **extra: Any
) -> None:
    """Publishes a webhook about a subscription. `extra` adds keys to the payload.

    Call this after saving, because the payload is read from the database. The payload's order is `invoice`,
    or by default the subscription's latest. A `PAYMENT_` event about an invoice also names its latest payment
    attempt.
    """

    def data() -> dict[str, Any]:
        payment = {}
        if invoice and event.startswith("PAYMENT_"):
            attempt = invoice.attempts.order_by("pk").last()
            if attempt:
                payment = {"payment": {"id": attempt.public_id, "amount": attempt.amount}}
        return {
            "order": _order_payload(subscription, invoice),
            **subscription_data(subscription),
            **payment,
            **extra,
        }

    publish(subscription.store_id, event, now, data)


def publish_checkout_webhook(event: EventType, checkout: Checkout, now: datetime) -> None:
    """Publishes a webhook about a checkout that has not been paid.

    Such a checkout has no invoice yet, so the payload's order takes the checkout's id.
    """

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
        return {"order": order, "customer": {"id": None, "email": buyer.email if buyer else None}}

    publish(checkout.store_id, event, now, data)
