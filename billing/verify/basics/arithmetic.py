"""The manual's arithmetic, in fractions and loops."""

from calendar import monthrange
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta
from fractions import Fraction
from typing import Any
from zoneinfo import ZoneInfo

Facts = Mapping[str, Any]
# Such as ["MONTHLY", 3].
Interval = Sequence[Any]


def nearest(value: Fraction) -> int:
    """Half up."""
    whole, rest = divmod(value, 1)
    return whole + (2 * rest >= 1)


def share_out(amount: int, weights: Sequence[int]) -> list[int]:
    """Each in turn gets what brings the sum so far to its proportion, rounded half up."""
    shares: list[int] = []
    whole, so_far, given = sum(weights), 0, 0
    for weight in weights:
        so_far += weight
        shares.append(nearest(Fraction(amount * so_far, whole)) - given if whole else 0)
        given += shares[-1]
    return shares


def seconds(start: datetime, end: datetime) -> int:
    length = end - start
    return length.days * 86_400 + length.seconds


def _boundary(anchor: datetime, interval: Interval, number: int) -> datetime:
    unit, count = interval
    if unit in ("DAILY", "WEEKLY"):
        return anchor + timedelta(days=number * count * (7 if unit == "WEEKLY" else 1))
    years, month = divmod(anchor.month - 1 + number * count * (12 if unit == "YEARLY" else 1), 12)
    year = anchor.year + years
    return anchor.replace(year=year, month=month + 1, day=min(anchor.day, monthrange(year, month + 1)[1]))


def cycle_at(anchor: datetime, interval: Interval, moment: datetime) -> tuple[datetime, datetime]:
    """The first cycle from the anchor that ends after the moment."""
    longest = {"DAILY": 1, "WEEKLY": 7, "MONTHLY": 31, "YEARLY": 366}[interval[0]] * interval[1]
    number = max(0, (moment - anchor).days // longest)
    while _boundary(anchor, interval, number + 1) <= moment:
        number += 1
    return _boundary(anchor, interval, number), _boundary(anchor, interval, number + 1)


def calendar_at(zone: str, interval: Interval, moment: datetime) -> tuple[datetime, datetime]:
    """The local day, week, run of months or year that holds the moment."""
    unit, count = interval

    def begins_one(day: date) -> bool:
        if unit in ("DAILY", "WEEKLY"):
            return unit == "DAILY" or day.isoweekday() == 1
        return day.day == 1 and (day.month - 1) % (12 if unit == "YEARLY" else count) == 0

    first = moment.astimezone(ZoneInfo(zone)).date()
    after = first + timedelta(days=1)
    while not begins_one(first):
        first -= timedelta(days=1)
    while not begins_one(after):
        after += timedelta(days=1)
    start, end = (datetime(each.year, each.month, each.day, tzinfo=ZoneInfo(zone)) for each in (first, after))
    return start.astimezone(UTC), end.astimezone(UTC)


@dataclass(frozen=True)
class Tariff:
    model: str
    rate: Fraction
    per: int
    included: Fraction
    # Each has its upper bound, its rate and its flat fee.
    tiers: tuple[tuple[Fraction | None, Fraction, Fraction], ...]
    rounds_up: bool
    flat_at_zero: bool

    @classmethod
    def read(cls, facts: Facts) -> "Tariff":
        tiers = tuple(
            (
                tier["up_to"] and Fraction(tier["up_to"]),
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
        rated = flat = floor = Fraction(0)
        for ceiling, rate, fee in self.tiers if units or self.flat_at_zero else ():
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
        """The amount, and the tiers' flat fees that the quantity reaches."""
        units, flat = max(Fraction(0), quantity - self.included), Fraction(0)
        if self.model == "FLAT":
            exact = self.rate
        elif self.model == "PER_UNIT":
            exact = units * self.rate / self.per
        elif self.model == "PACKAGE":
            exact = -(-units // self.per) * self.rate
        else:
            exact, flat = self._by_tiers(units)
            exact += max(Fraction(0), flat - flat_paid)
        return nearest(exact * share) if self.rounds_up else exact * share // 1, flat
