"""Translations that the three vendors' APIs share: intervals, timestamps, rejected events and line rates."""

from collections.abc import Mapping
from datetime import datetime
from decimal import Decimal
from fractions import Fraction
from typing import Literal, overload

from billing.bill import Line
from catalog.foundation.formats.times import iso
from catalog.foundation.refusals import Invalid, NotFound, Refusal, WrongState
from catalog.models import Interval
from catalog.pricing import round_half_up
from subscriptions.models import Subscription
from usage.ingest.incoming import Rejected, RejectionCause
from usage.periods import period_usage
from usage.rating import Charge, merge_charges_by_price

IntervalWord = Literal["day", "week", "month", "year"]
INTERVALS: dict[str, str] = {
    "day": Interval.DAILY,
    "week": Interval.WEEKLY,
    "month": Interval.MONTHLY,
    "year": Interval.YEARLY,
}
INTERVAL_WORDS = {interval: word for word, interval in INTERVALS.items()}

# Every subscription that a vendor's API creates gets these settings. Its period advances even if the renewal's
# payment fails, and its final invoice has no further base fee.
SUBSCRIPTION_SETTINGS = {"holds_failed_period": False, "final_base_fee": False}

# The error for each cause of a rejected event. Any other cause is `Invalid`.
_REFUSALS: dict[RejectionCause, type[Refusal]] = {
    RejectionCause.NO_CUSTOMER: NotFound,
    RejectionCause.NO_SUBSCRIPTION: NotFound,
    RejectionCause.STATE: WrongState,
    RejectionCause.CAP: WrongState,
}


@overload
def stamp(moment: datetime) -> str: ...
@overload
def stamp(moment: datetime | None) -> str | None: ...
def stamp(moment: datetime | None) -> str | None:
    """Formats a time in whole seconds, as all three vendors do. None stays None."""
    return iso(moment, "seconds") if moment else None


def vendor_rejection_reason(rejected: Rejected, names: Mapping[str, str]) -> str:
    """Returns the reason for a rejection, with the vendor's names for the event's fields in place of ours.

    Only the text before the first quote is reworded, so that a value that the caller sent is quoted
    unchanged.
    """
    before_quote, quote, rest = rejected.reason.partition("'")
    for our_name, vendor_name in names.items():
        before_quote = before_quote.replace(our_name, vendor_name)
    return before_quote + quote + rest


def as_refusal(rejected: Rejected, reason: str) -> Refusal:
    """Turns a rejected event into an error for the whole request, for the routes that take a single event."""
    return _REFUSALS.get(rejected.cause, Invalid)(reason)


def current_usage_charges(subscription: Subscription) -> list[Charge]:
    """Returns the usage charges of the subscription's current period so far, one for each price."""
    return merge_charges_by_price(period_usage(subscription, subscription.period).charges)


def average_unit_amount(line: Line) -> Decimal:
    """Returns a line's amount divided by its quantity, in minor units, rounded half up to nine places.

    The vendors show one rate for a line, even if it spans tiers. For example, 100 units at 2 cents and 100
    more at 1 cent show as 1.5. A line whose quantity is zero or negative has the rate 0.
    """
    if line.quantity <= 0:
        return Decimal(0)
    return Decimal(f"{round_half_up(line.amount * 10**9 / Fraction(line.quantity))}E-9")
