"""The one small interface that every gateway has. Its methods are called outside any transaction."""

from dataclasses import dataclass
from datetime import datetime
from typing import Protocol

from billing.models import Attempt, Refund
from catalog.foundation.refusals import WrongState

# Stripe's minimum charges. The sandbox has them too, so that it bills as a live store would.
MINIMUMS = {
    **dict.fromkeys(("USD", "AUD", "BRL", "CAD", "CHF", "EUR", "INR", "NZD", "SGD", "JPY"), 50),
    **dict.fromkeys(("ARS", "COP", "IDR", "ILS", "KRW", "PHP", "RUB", "ZAR"), 50),
    "AED": 200,
    "CZK": 1500,
    "DKK": 250,
    "GBP": 30,
    "HKD": 400,
    "HUF": 17500,
    "MXN": 1000,
    "MYR": 200,
    "NOK": 300,
    "PLN": 200,
    "RON": 200,
    "SEK": 300,
    "THB": 1000,
}
# Stripe moves these only in multiples of so many minor units.
STRIPE_STEPS = {**dict.fromkeys(("BHD", "JOD", "KWD", "OMR", "TND"), 10), "MGA": 100}


def step_of(gateway: str, currency: str) -> int:
    return STRIPE_STEPS.get(currency, 1) if gateway == "stripe" else 1


def chargeable(amount: int, gateway: str, currency: str) -> int:
    """Rounded down to the gateway's step. Less than one step is left as it is, for the gateway to call too small."""
    return amount - amount % step_of(gateway, currency) or amount


def minimum_charge(currency: str) -> int:
    """For any other currency the gateway itself says when an amount is too small."""
    return MINIMUMS.get(currency, 1)


@dataclass(frozen=True)
class CardDetails:
    reference: str
    brand: str
    last_four: str
    exp_month: int
    exp_year: int
    gateway_customer: str = ""


@dataclass(frozen=True)
class Result:
    status: Attempt.Status
    reference: str = ""
    code: str = ""
    # For the customer to read after a decline, and for the operator otherwise.
    message: str = ""
    # The card that the customer saved along the way.
    card: CardDetails | None = None
    never_again: bool = False
    # The gateway refused for a reason that only the store can mend, which `message` gives.
    stores_fault: bool = False
    # A customer whom the gateway turned out to have deleted, with their cards.
    deleted_customer: str = ""

    @property
    def settled(self) -> bool:
        status = Attempt.Status
        return self.status not in (status.STARTED, status.WAITING, status.PROCESSING, status.UNKNOWN)


@dataclass(frozen=True)
class RefundResult:
    status: Refund.Status
    reference: str = ""
    message: str = ""
    stores_fault: bool = False


@dataclass(frozen=True)
class TheirRefund:
    """A refund as the gateway has it, whoever made it."""

    result: RefundResult
    payment: str
    amount: int
    reason: Refund.Reason
    at: datetime
    # The id of our refund, as far as its labels still say.
    ours: str = ""


@dataclass(frozen=True)
class TheirDispute:
    reference: str
    payment: str
    amount: int
    reason: str
    status: str
    is_open: bool
    at: datetime


@dataclass(frozen=True)
class TheirPayment:
    reference: str
    # What was taken, which is 0 unless it has succeeded.
    amount: int
    currency: str
    customer: str
    at: datetime
    # The id of our attempt, as far as its labels still say.
    ours: str = ""


class GatewayError(WrongState):
    """The gateway could not be asked."""

    def __init__(self, message: str, *, stores_fault: bool = False) -> None:
        super().__init__(message)
        self.stores_fault = stores_fault


class Gateway(Protocol):
    name: str

    def pursue(self, attempt: Attempt, now: datetime) -> Result:
        """Takes the attempt as far as it can go and says where it stands.

        However often it is called, from however many processes, money moves at most once.
        """

    def refund(self, refund: Refund) -> RefundResult:
        """As safe to repeat as `pursue`."""

    def describe_card(self, reference: str) -> CardDetails:
        """A card that the gateway already holds. Raises Invalid if it holds no such card."""
