"""Addresses that we hand to customers. A signed one is its own proof of who may open it."""

import re
from datetime import timedelta

from django.conf import settings
from django.core import signing
from django.urls import reverse

from billing.models import Checkout, Invoice
from subscriptions.locking import with_relations
from subscriptions.models import Customer, Subscription

PAY_LINK_LIFE = timedelta(days=120)
SIGN_IN_LINK_LIFE = timedelta(hours=1)
CONFIRM_LINK_LIFE = timedelta(days=30)

_SIGNED = re.compile(r"(/)(?:inv|cus|sub)_\w+(?:~\d+)?\.\w+\.[\w-]+").sub


def absolute(name: str, *arguments: str) -> str:
    return f"{settings.PUBLIC_URL}{reverse(name, args=arguments)}"


def _signer(purpose: str) -> signing.TimestampSigner:
    return signing.TimestampSigner(salt=purpose, sep=".")


def _unsign(purpose: str, token: str, life: timedelta) -> str | None:
    try:
        return _signer(purpose).unsign(token, max_age=life)
    except signing.BadSignature:
        return None


def checkout_url(checkout: Checkout) -> str:
    return absolute("checkout", checkout.store.public_id, checkout.public_id)


def pay_token(invoice: Invoice) -> str:
    return _signer("pay").sign(invoice.public_id)


def pay_url(invoice: Invoice) -> str:
    return absolute("invoice", pay_token(invoice))


def invoice_id_in(token: str) -> str | None:
    return _unsign("pay", token, PAY_LINK_LIFE)


def _versioned(public_id: str, customer: Customer) -> str:
    return f"{public_id}~{customer.link_version}".removesuffix("~0")


def sign_in_url(customer: Customer) -> str:
    token = _signer("portal").sign(_versioned(customer.public_id, customer))
    return absolute("portal-enter", customer.store.public_id, token)


def customer_id_in(token: str) -> str | None:
    """None too if their email has changed since."""
    signed = _unsign("portal", token, SIGN_IN_LINK_LIFE) or ""
    customer = Customer.objects.filter(public_id=signed.partition("~")[0]).first()
    return customer.public_id if customer and signed == _versioned(customer.public_id, customer) else None


def confirm_url(subscription: Subscription) -> str:
    token = _signer("confirm").sign(_versioned(subscription.public_id, subscription.customer))
    return absolute("confirm-buyer", token)


def subscription_in(token: str) -> Subscription | None:
    signed = _unsign("confirm", token, CONFIRM_LINK_LIFE) or ""
    found = with_relations().filter(public_id=signed.partition("~")[0]).first()
    return found if found and signed == _versioned(found.public_id, found.customer) else None


def without_signed_links(text: str) -> str:
    """For a reader who may not act as the customer."""
    return _SIGNED(r"\1withheld", text)
