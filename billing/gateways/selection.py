from billing.gateways.base import Gateway
from billing.gateways.manual import ManualGateway
from billing.gateways.sandbox import SandboxGateway
from billing.models import Attempt, StripeAccount
from catalog.stores.models import Store
from catalog.stores.refusals import WrongState


class NoGateway(WrongState):
    def __init__(self) -> None:
        super().__init__("this store cannot take card payments yet, because it has no payment gateway")


def card_gateway(store: Store) -> Gateway:
    if store.sandbox:
        return SandboxGateway()
    account = StripeAccount.objects.filter(store=store).first()
    if account is None:
        raise NoGateway
    # The SDK is large, and a process that never charges should not carry it.
    from billing.gateways.stripe.gateway import StripeGateway

    return StripeGateway(account)


def gateway_of(attempt: Attempt) -> Gateway:
    return ManualGateway() if attempt.gateway == ManualGateway.name else card_gateway(attempt.store)
