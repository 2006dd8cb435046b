"""The manual's arithmetic for rounding, billing cycles and pricing models, in exact fractions."""

from calendar import monthrange
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta
from fractions import Fraction
from math import ceil
from typing import Any
from zoneinfo import ZoneInfo

# The JSON content of a row of dated terms, or a part of it such as a plan or an item.
Facts = Mapping[str, Any]
# A unit and a count, such as ["MONTHLY", 3] for a quarter.
Interval = Sequence[Any]


def round_half_up(value: Fraction) -> int:
    """Rounds to the nearest whole number, with halves going up: 2.5 gives 3, and -2.5 gives -2."""
    whole, rest = divmod(value, 1)
    return whole + 1 if 2 * rest >= 1 else whole


def spread_in_proportion(amount: int, weights: Sequence[int]) -> list[int]:
    """Splits an amount in proportion to the weights, into whole shares that add up to it.

    Each share brings the running total to its exact proportion, rounded half up. For 100 over three equal
    weights the running totals are 33, 67 and 100, so the shares are 33, 34 and 33. If the weights add up to
    0, every share is 0.
    """
    shares: list[int] = []
    total_weight, weight_so_far, given = sum(weights), 0, 0
    for weight in weights:
        weight_so_far += weight
        running_total = round_half_up(Fraction(amount * weight_so_far, total_weight)) if total_weight else 0
        shares.append(running_total - given)
        given = running_total
    return shares


def seconds_between(start: datetime, end: datetime) -> int:
    """Returns the number of whole seconds from `start` to `end`."""
    length = end - start
    return length.days * 86_400 + length.seconds


def _boundary(anchor: datetime, interval: Interval, number: int) -> datetime:
    """Returns the time that is `number` intervals after the anchor.

    A day that the month lacks becomes its last day: from 31 January come 28 February and then 31 March.
    """
    unit, count = interval
    if unit in ("DAILY", "WEEKLY"):
        return anchor + timedelta(days=number * count * (7 if unit == "WEEKLY" else 1))
    years, month = divmod(anchor.month - 1 + number * count * (12 if unit == "YEARLY" else 1), 12)
    year = anchor.year + years
    return anchor.replace(year=year, month=month + 1, day=min(anchor.day, monthrange(year, month + 1)[1]))


def cycle_at(anchor: datetime, interval: Interval, moment: datetime) -> tuple[datetime, datetime]:
    """Returns the first billing cycle, counted from the anchor, that ends after `moment`."""
    longest = {"DAILY": 1, "WEEKLY": 7, "MONTHLY": 31, "YEARLY": 366}[interval[0]] * interval[1]
    # Start from an estimate that cannot be too high, and count up.
    number = max(0, (moment - anchor).days // longest)
    while _boundary(anchor, interval, number + 1) <= moment:
        number += 1
    return _boundary(anchor, interval, number), _boundary(anchor, interval, number + 1)


def calendar_cycle_at(zone: str, interval: Interval, moment: datetime) -> tuple[datetime, datetime]:
    """Returns, in UTC, the local calendar day, week, run of months or year that contains `moment`."""
    unit, count = interval

    def starts_a_cycle(day: date) -> bool:
        if unit in ("DAILY", "WEEKLY"):
            return unit == "DAILY" or day.isoweekday() == 1
        return day.day == 1 and (day.month - 1) % (12 if unit == "YEARLY" else count) == 0

    first = moment.astimezone(ZoneInfo(zone)).date()
    after = first + timedelta(days=1)
    while not starts_a_cycle(first):
        first -= timedelta(days=1)
    while not starts_a_cycle(after):
        after += timedelta(days=1)
    start, end = (datetime(each.year, each.month, each.day, tzinfo=ZoneInfo(zone)) for each in (first, after))
    return start.astimezone(UTC), end.astimezone(UTC)


@dataclass(frozen=True)
class Tariff:
    """A pricing model with its rates, which turns a quantity into an amount."""

    model: str
    # The price is `rate` minor units for every `per` units.
    rate: Fraction
    per: int
    # The allowance: how many units are free.
    included: Fraction
    # Each tier is its inclusive upper bound (None for the last), its rate and its flat fee.
    tiers: tuple[tuple[Fraction | None, Fraction, Fraction], ...]
    # True if the amount is rounded half up, and False if it is rounded down.
    rounds_up: bool
    # True if the first tier's flat fee is charged even at zero usage.
    flat_at_zero: bool

    @classmethod
    def from_facts(cls, facts: Facts) -> "Tariff":
        tiers = tuple(
            (
                None if tier["up_to"] is None else Fraction(tier["up_to"]),
                Fraction(tier["unit_amount"]),
                Fraction(tier.get("flat_amount", 0)),
            )
            for tier in facts.get("tiers", ())
        )
        return cls(
            facts["model"],
            Fraction(facts.get("unit_amount", 0)),
            facts.get("unit_quantity", 1),
            Fraction(facts.get("included_units") or 0),
            tiers,
            facts.get("rounding") == "HALF_UP",
            facts.get("flat_fee_at_zero", True),
        )

    def _by_tiers(self, units: Fraction) -> tuple[Fraction, Fraction]:
        """Returns what the units cost at the tiers' rates, and separately the flat fees that they reach."""
        rated = flat = floor = Fraction(0)
        if units or self.flat_at_zero:
            for ceiling, rate, fee in self.tiers:
                ends_here = ceiling is None or units <= ceiling
                top = units if ceiling is None else min(units, ceiling)
                if self.model == "GRADUATED":
                    rated, flat = rated + (top - floor) * rate, flat + fee
                else:
                    rated, flat = units * rate, fee
                if ends_here:
                    break
                floor = top
        return rated / self.per, flat

    def price(
        self, quantity: Fraction, flat_paid: Fraction = Fraction(0), share: Fraction = Fraction(1)
    ) -> tuple[int, Fraction]:
        """Returns the rounded amount for a quantity, and the tiers' flat fees that the quantity reaches.

        `flat_paid` is the flat fees already charged in this cycle, and only the excess is charged again.
        After a $10 flat fee, reaching a $25 tier adds $15. `share` prorates the amount before it is rounded.
        """
        units, flat = max(Fraction(0), quantity - self.included), Fraction(0)
        if self.model == "FLAT":
            exact = self.rate
        elif self.model == "PER_UNIT":
            exact = units * self.rate / self.per
        elif self.model == "PACKAGE":
            started_packages = ceil(units / self.per)
            exact = started_packages * self.rate
        else:
            exact, flat = self._by_tiers(units)
            exact += max(Fraction(0), flat - flat_paid)
        return round_half_up(exact * share) if self.rounds_up else exact * share // 1, flat
