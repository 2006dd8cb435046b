"""The interface that every gateway implements, its result types, and the limits on what can be charged.

A gateway's methods are always called outside a transaction. All amounts are in minor units.
"""

from dataclasses import dataclass
from datetime import datetime
from typing import Protocol

from billing.models import Attempt, Refund
from catalog.foundation.refusals import WrongState

# Stripe's minimum charge in each currency. The sandbox applies these too, so that it bills as a live store
# would.
MINIMUM_CHARGES = {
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
# Stripe charges and refunds these currencies only in multiples of this many minor units.
STRIPE_INCREMENTS = {**dict.fromkeys(("BHD", "JOD", "KWD", "OMR", "TND"), 10), "MGA": 100}


def smallest_increment(gateway: str, currency: str) -> int:
    """Returns the number of minor units that the gateway's amounts must be a multiple of. It is usually 1."""
    return STRIPE_INCREMENTS.get(currency, 1) if gateway == "stripe" else 1


def chargeable_amount(amount: int, gateway: str, currency: str) -> int:
    """Rounds an amount down to a multiple that the gateway can charge.

    For example, Stripe charges 12,340 of an invoice for 12,345 fils (KWD). An amount under one increment is
    returned unchanged rather than as 0, so that the gateway reports it as too small.
    """
    rounded_down = amount - amount % smallest_increment(gateway, currency)
    if rounded_down == 0:
        return amount
    return rounded_down


def minimum_charge(currency: str) -> int:
    """Returns the smallest amount that is worth sending to the gateway.

    For a currency with no known minimum this is 1, and the gateway itself says when an amount is too small.
    """
    return MINIMUM_CHARGES.get(currency, 1)


@dataclass(frozen=True)
class CardDetails:
    """A card as the gateway describes it. The card's number never reaches Meterbook."""

    # The gateway's id of the card, such as "pm_…".
    reference: str
    brand: str
    last_four: str
    exp_month: int
    exp_year: int
    # The gateway's id of the customer that the card is attached to.
    gateway_customer: str = ""


@dataclass(frozen=True)
class PaymentResult:
    """The gateway's answer about a payment attempt."""

    status: Attempt.Status
    # The gateway's id of the payment.
    reference: str = ""
    # The reason for a failure, such as "insufficient_funds".
    code: str = ""
    # After a decline this is written for the customer. Otherwise it is written for the operator.
    message: str = ""
    # The card that the customer saved during the attempt, if any.
    card: CardDetails | None = None
    # True for a hard decline, such as a stolen card: the card must not be charged again.
    never_again: bool = False
    # True if only the store can fix the cause, such as a wrong key. `message` then gives the cause.
    stores_fault: bool = False
    # The gateway's id of a customer whom it turned out to have deleted. Their cards are gone too.
    deleted_customer: str = ""

    @property
    def is_final(self) -> bool:
        """Returns whether the outcome is final, so that the gateway need not be asked again."""
        status = Attempt.Status
        return self.status not in (status.STARTED, status.WAITING, status.PROCESSING, status.UNKNOWN)


@dataclass(frozen=True)
class RefundResult:
    """The gateway's answer about a refund. Its fields mean the same as those of `PaymentResult`."""

    status: Refund.Status
    reference: str = ""
    message: str = ""
    stores_fault: bool = False


@dataclass(frozen=True)
class GatewayRefund:
    """A refund as the gateway records it, whether Meterbook made it or not."""

    result: RefundResult
    # The gateway's id of the payment that is refunded.
    payment: str
    amount: int
    reason: Refund.Reason
    at: datetime
    # Our refund's public id, from the gateway's metadata. Empty if it was never set or has been erased.
    ours: str = ""


@dataclass(frozen=True)
class GatewayDispute:
    """A dispute as the gateway records it."""

    reference: str
    # The gateway's id of the disputed payment.
    payment: str
    amount: int
    reason: str
    status: str
    is_open: bool
    at: datetime


@dataclass(frozen=True)
class GatewayPayment:
    """A payment as the gateway records it, whether Meterbook made it or not."""

    reference: str
    # The amount received, which is 0 unless the payment has succeeded.
    amount: int
    currency: str
    # The gateway's id of the customer.
    customer: str
    at: datetime
    # Our attempt's public id, from the gateway's metadata. Empty if it was never set or has been erased.
    ours: str = ""


class GatewayError(WrongState):
    """Raised when the gateway cannot be read. `stores_fault` is true if only the store can fix the cause."""

    def __init__(self, message: str, *, stores_fault: bool = False) -> None:
        super().__init__(message)
        self.stores_fault = stores_fault


class Gateway(Protocol):
    """The operations that billing needs from a payment gateway."""

    name: str

    def process_attempt(self, attempt: Attempt, now: datetime) -> PaymentResult:
        """Takes a payment attempt as far as it can go now, and returns its status.

        Money moves at most once, however often this is called and from however many processes.
        """

    def refund(self, refund: Refund) -> RefundResult:
        """Sends a refund, or reads its status if it was already sent. Money moves at most once."""

    def describe_card(self, reference: str) -> CardDetails:
        """Returns the details of a card that the gateway has saved. Raises Invalid if it has no such card."""
