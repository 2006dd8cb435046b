"""What the three vendors' APIs have in common."""

from collections.abc import Mapping
from datetime import datetime
from decimal import Decimal
from fractions import Fraction
from typing import Literal, overload

from billing.bill import Line
from catalog.foundation.refusals import Invalid, NotFound, Refusal, WrongState
from catalog.foundation.times import iso
from catalog.models import Interval
from catalog.pricing import round_half_up
from subscriptions.models import Subscription
from usage.ingest.readings import Cause, Rejected
from usage.periods import period_usage
from usage.rating import Charge, one_per_price

IntervalWord = Literal["day", "week", "month", "year"]
INTERVALS: dict[str, str] = {
    "day": Interval.DAILY,
    "week": Interval.WEEKLY,
    "month": Interval.MONTHLY,
    "year": Interval.YEARLY,
}
INTERVAL_WORDS = {interval: word for word, interval in INTERVALS.items()}

# The settings of a subscription that any of the three creates.
SUBSCRIPTION_SETTINGS = {"holds_failed_period": False, "final_base_fee": False}

_REFUSALS: dict[Cause, type[Refusal]] = {
    Cause.NO_CUSTOMER: NotFound,
    Cause.NO_SUBSCRIPTION: NotFound,
    Cause.STATE: WrongState,
    Cause.CAP: WrongState,
}


@overload
def stamp(moment: datetime) -> str: ...
@overload
def stamp(moment: datetime | None) -> str | None: ...
def stamp(moment: datetime | None) -> str | None:
    """All three write times in whole seconds."""
    return iso(moment, "seconds") if moment else None


def reword(rejected: Rejected, names: Mapping[str, str]) -> str:
    """The reason, with the vendor's names for an event's fields. A quoted value stays as it is."""
    sentence, quote, value = rejected.reason.partition("'")
    for ours, theirs in names.items():
        sentence = sentence.replace(ours, theirs)
    return sentence + quote + value


def as_refusal(rejected: Rejected, reason: str) -> Refusal:
    """For the routes that take a single event."""
    return _REFUSALS.get(rejected.cause, Invalid)(reason)


def current_charges(subscription: Subscription) -> list[Charge]:
    return one_per_price(period_usage(subscription, subscription.period).charges)


def average_rate(line: Line) -> Decimal:
    """Minor units per unit, to nine places. The vendors show one rate for a line, even across tiers."""
    if line.quantity <= 0:
        return Decimal(0)
    return Decimal(f"{round_half_up(line.amount * 10**9 / Fraction(line.quantity))}E-9")
