"""Addresses that we hand to customers. A signed one is its own proof of who may open it."""

from datetime import timedelta

from django.conf import settings
from django.core import signing
from django.urls import reverse

from billing.models import Checkout, Invoice
from subscriptions.models import Customer

PAY_LINK_LIFE = timedelta(days=120)
SIGN_IN_LINK_LIFE = timedelta(hours=1)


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


def sign_in_url(customer: Customer) -> str:
    return absolute("portal-enter", customer.store.public_id, _signer("portal").sign(customer.public_id))


def customer_id_in(token: str) -> str | None:
    return _unsign("portal", token, SIGN_IN_LINK_LIFE)
