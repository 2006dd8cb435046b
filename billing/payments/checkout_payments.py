"""Applies the gateway's answer to a checkout. A success creates the subscription and its first invoice.

The caller holds the lock on the checkout's row.
"""

from datetime import datetime

import msgspec
from django.db.models import QuerySet

from billing.gateways.base import CardDetails, PaymentResult, chargeable_amount
from billing.invoicing.coupon_uses import record_redemption
from billing.invoicing.signup import Signup, begin_subscription, create_pending_subscription
from billing.models import Attempt, Checkout
from billing.notices import emails
from billing.notices.webhooks import publish_checkout_webhook, publish_webhook
from billing.payments.saved_cards import save_card
from billing.payments.settling import mark_carried, mark_paid
from catalog.coupons import release_coupon
from subscriptions.customers import create_customer, lock_email_and_find_customer
from subscriptions.locking import lock_customer
from subscriptions.models import Customer
from subscriptions.webhooks.models import EventType


def attempts_under_minimum(checkout: Checkout) -> QuerySet[Attempt]:
    """Returns the attempts at the checkout's current total that Stripe refused as too small.

    We cannot always tell in advance, because Stripe applies its minimum in the account's own currency.
    """
    amount = chargeable_amount(checkout.bill.total, "stripe", checkout.offer.currency)
    return checkout.attempts.filter(status=Attempt.Status.TOO_SMALL, amount=amount)


def existing_customer_for(checkout: Checkout, email: str) -> Customer | None:
    """Returns the existing customer who would get the checkout's subscription, if there is one.

    That is the customer whom the store named, unless they were erased, or else the first with this email.
    """
    named = checkout.customer
    return named if named and not named.erased_at else lock_email_and_find_customer(checkout.store, email)


def _complete_checkout(
    checkout: Checkout, attempt: Attempt, details: CardDetails | None, now: datetime
) -> None:
    """Creates the subscription and its first invoice for a successful checkout, and the customer if needed.

    Anyone can type an existing customer's email. Unless the store supplied that email, the subscription is
    marked as unverified (`unproved`): its card does not become the customer's default, it keeps its own buyer
    details, and the customer is emailed to confirm it.
    """
    buyer = checkout.buyer
    assert buyer
    existing = existing_customer_for(checkout, buyer.email)
    names = {"name": checkout.contact, "company": buyer.name} if checkout.contact else {"name": buyer.name}
    customer = existing or create_customer(
        checkout.store, email=buyer.email, **names, address=buyer.address, tax_id=buyer.tax_id
    )
    email_unverified = existing is not None and not checkout.vouched
    lock_customer(customer.pk)
    customer.refresh_from_db()
    attempt.card = save_card(customer, details, now, may_be_default=not email_unverified) if details else None
    settings = {
        "card": attempt.card,
        "coupon": checkout.coupon,
        "metadata": checkout.metadata,
        "unproved": email_unverified,
    }
    if email_unverified or buyer != customer.buyer:
        settings["own_buyer"] = msgspec.to_builtins(buyer)
    signup = Signup(checkout.offer, start_at=checkout.starts_at, bill_past_periods=True, settings=settings)
    subscription = create_pending_subscription(customer, signup, now)
    if checkout.coupon:
        record_redemption(subscription, checkout.coupon)
    invoice = begin_subscription(subscription, now, prepaid=checkout.bill)
    assert invoice
    if email_unverified:
        emails.send_request_to_confirm(subscription, now)
    checkout.subscription = attempt.subscription = subscription
    attempt.invoice = invoice if attempt.amount else None
    checkout.save()
    attempt.save()
    if attempt.amount or not invoice.total:
        mark_paid(subscription, invoice, now, attempt.amount)
    else:  # The total is under the gateway's minimum, so only the card was saved.
        attempts_under_minimum(checkout).update(subscription=subscription, invoice=invoice)
        mark_carried(subscription, invoice, now)
    publish_webhook(EventType.SUBSCRIPTION_CREATED, subscription, now, invoice)


def apply_checkout_result(checkout: Checkout, attempt: Attempt, result: PaymentResult, now: datetime) -> None:
    """Completes the checkout if the attempt succeeded, or frees its use of the coupon on a failure."""
    if result.status == Attempt.Status.SUCCEEDED:
        _complete_checkout(checkout, attempt, result.card, now)
    elif result.is_final:
        if checkout.coupon:
            release_coupon(checkout.coupon)
        if result.status != Attempt.Status.TOO_SMALL:
            publish_checkout_webhook(EventType.PAYMENT_FAILED, checkout, now)
    elif result.status == Attempt.Status.PROCESSING:
        publish_checkout_webhook(EventType.PAYMENT_PROCESSING, checkout, now)
