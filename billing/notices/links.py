"""Builds the links that customers are sent, and checks the signed ones.

A signed link needs no login: whoever has it may open it, until it expires. Each purpose has its own salt, so
a token for one purpose is useless for another.
"""

import re
from datetime import timedelta

from django.conf import settings
from django.core import signing
from django.urls import reverse

from billing.models import Checkout, Invoice
from subscriptions.locking import subscriptions_with_relations
from subscriptions.models import Customer, Subscription

PAY_LINK_LIFE = timedelta(days=120)
SIGN_IN_LINK_LIFE = timedelta(hours=1)
CONFIRM_LINK_LIFE = timedelta(days=30)

# Matches a signed token in a path: a public id, perhaps a link version, a timestamp and a signature.
_SIGNED_TOKEN = re.compile(r"(/)(?:inv|cus|sub)_\w+(?:~\d+)?\.\w+\.[\w-]+")


def absolute_url(name: str, *arguments: str) -> str:
    """Returns the full public URL of the route called `name`."""
    return f"{settings.PUBLIC_URL}{reverse(name, args=arguments)}"


def _signer(purpose: str) -> signing.TimestampSigner:
    return signing.TimestampSigner(salt=purpose, sep=".")


def _unsign(purpose: str, token: str, life: timedelta) -> str | None:
    """Returns the text that was signed, or None if the token is forged or older than `life`."""
    try:
        return _signer(purpose).unsign(token, max_age=life)
    except signing.BadSignature:
        return None


def checkout_url(checkout: Checkout) -> str:
    return absolute_url("checkout", checkout.store.public_id, checkout.public_id)


def pay_token(invoice: Invoice) -> str:
    return _signer("pay").sign(invoice.public_id)


def pay_url(invoice: Invoice) -> str:
    return absolute_url("invoice", pay_token(invoice))


def invoice_id_from_token(token: str) -> str | None:
    """Returns the invoice's public id from a pay link's token, or None if the token is invalid or expired."""
    return _unsign("pay", token, PAY_LINK_LIFE)


def _with_link_version(public_id: str, customer: Customer) -> str:
    """Returns the text to sign: a public id and the customer's link version, such as "cus_abc~2".

    Changing the customer's email or erasing them raises the version, which ends the links that were sent
    before. Version 0 has no suffix.
    """
    return f"{public_id}~{customer.link_version}".removesuffix("~0")


def sign_in_url(customer: Customer) -> str:
    token = _signer("portal").sign(_with_link_version(customer.public_id, customer))
    return absolute_url("portal-enter", customer.store.public_id, token)


def customer_id_from_token(token: str) -> str | None:
    """Returns the customer's public id from a sign-in link's token.

    Returns None if the token is invalid or expired, or if the customer's email has changed since.
    """
    signed = _unsign("portal", token, SIGN_IN_LINK_LIFE) or ""
    customer = Customer.objects.filter(public_id=signed.partition("~")[0]).first()
    return (
        customer.public_id
        if customer and signed == _with_link_version(customer.public_id, customer)
        else None
    )


def confirm_url(subscription: Subscription) -> str:
    """Returns the link with which a customer confirms that an unverified buyer's subscription is theirs."""
    token = _signer("confirm").sign(_with_link_version(subscription.public_id, subscription.customer))
    return absolute_url("confirm-buyer", token)


def subscription_from_token(token: str) -> Subscription | None:
    """Returns the subscription that a confirmation link's token names.

    Returns None if the token is invalid or expired, or if the customer's email has changed since.
    """
    signed = _unsign("confirm", token, CONFIRM_LINK_LIFE) or ""
    found = subscriptions_with_relations().filter(public_id=signed.partition("~")[0]).first()
    return found if found and signed == _with_link_version(found.public_id, found.customer) else None


def without_signed_links(text: str) -> str:
    """Replaces each signed token with "withheld", for a reader who may not act as the customer."""
    return _SIGNED_TOKEN.sub(r"\1withheld", text)
