"""Chooses the gateway for a store or for a payment attempt."""

from typing import TYPE_CHECKING

from billing.gateways.base import Gateway
from billing.gateways.manual import ManualGateway
from billing.gateways.sandbox import SandboxGateway
from billing.models import Attempt, StripeAccount
from catalog.foundation.refusals import WrongState
from catalog.stores.models import Store

if TYPE_CHECKING:
    from billing.gateways.stripe.gateway import StripeGateway


class NoGateway(WrongState):
    def __init__(self) -> None:
        super().__init__("this store cannot take card payments yet, because it has no payment gateway")


def stripe_gateway(store: Store) -> "StripeGateway":
    """Returns the store's Stripe gateway. Raises NoGateway if the store has no Stripe keys."""
    account = StripeAccount.objects.filter(store=store).first()
    if account is None:
        raise NoGateway
    # The SDK is large, and a process that never charges should not carry it.
    from billing.gateways.stripe.gateway import StripeGateway

    return StripeGateway(account)


def card_gateway(store: Store) -> Gateway:
    """Returns the gateway that takes the store's card payments. Raises NoGateway if there is none."""
    if store.sandbox:
        return SandboxGateway()
    return stripe_gateway(store)


def gateway_for_attempt(attempt: Attempt) -> Gateway:
    return ManualGateway() if attempt.gateway == ManualGateway.name else card_gateway(attempt.store)
