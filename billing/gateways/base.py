"""The one small interface that every gateway has. Its methods are called outside any transaction."""

from dataclasses import dataclass
from datetime import datetime
from typing import Protocol

from billing.models import Attempt, Refund

# Stripe's minimum charges. The sandbox has them too, so that it bills as a live store would.
MINIMUMS = {
    **dict.fromkeys(("USD", "AUD", "BRL", "CAD", "CHF", "EUR", "INR", "NZD", "SGD", "JPY"), 50),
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

    @property
    def settled(self) -> bool:
        status = Attempt.Status
        return self.status in (status.SUCCEEDED, status.DECLINED, status.ABANDONED, status.TOO_SMALL)


@dataclass(frozen=True)
class RefundResult:
    status: Refund.Status
    reference: str = ""
    message: str = ""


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
