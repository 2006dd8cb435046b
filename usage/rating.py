"""Pricing usage: from tallies and rates to one charge for each invoice line."""

from collections.abc import Iterable, Mapping, Sequence
from decimal import Decimal
from fractions import Fraction
from functools import reduce

import msgspec
from msgspec import Struct
from msgspec.structs import replace

from catalog.arithmetic import show_rate, unit_of
from catalog.filters import OWED, Slice
from catalog.models import Price
from catalog.numbers import EXACT
from catalog.pricing import ZERO, Tariff, cost, less_flat_fees, rounded, spread
from usage.levels import Spans
from usage.tallies import Aggregation, Tallies, Tally


class Rate(Struct, frozen=True):
    """A metered price with its meter, as periods and invoice lines copy it."""

    price_id: int
    meter_id: int
    meter_public_id: str
    event_name: str
    label: str
    aggregation: str
    tariff: Tariff
    dimension_key: str = ""
    dimension_rates: dict[str, Decimal] = {}
    rebills: bool = False
    # Tiers' flat fees that another part of the period has charged under this name.
    flat_paid: Decimal = ZERO
    # Other plans' meters of this name, whose usage is priced with this one's: each one's id and dimension key.
    joined: tuple[tuple[int, str], ...] = ()
    carries_over: bool = False
    # A time-weighted meter is billed for so many seconds, of so many.
    share: tuple[int, int] = (1, 1)
    # In a trial that changed plan, only while it was on this meter's product.
    spans: Spans = ()
    only: Slice | None = None

    @classmethod
    def of(cls, price: Price) -> "Rate":
        meter = price.meter
        assert meter
        return cls(
            price.pk,
            meter.pk,
            meter.public_id,
            meter.event_name,
            str(price),
            meter.aggregation,
            price.tariff,
            meter.dimension_key,
            price.dimension_rates,
            price.late_events == Price.LateEvents.REBILL,
            carries_over=meter.carries_over,
            only=price.slice,
        )

    @property
    def weighted(self) -> bool:
        return self.aggregation == Aggregation.TIME_WEIGHTED

    @property
    def kind(self) -> tuple[str, str]:
        """Meters of one kind count the same thing. Levels are one kind, however each is billed."""
        return self.event_name, "LEVEL" if self.carries_over else self.aggregation

    @property
    def meter_ids(self) -> list[int]:
        return [self.meter_id, *dict(self.joined)]

    def bills(self, dimension: str) -> bool:
        return self.only.has(dimension) if self.only else not dimension.startswith(OWED)

    def reads_dimensions_of(self, meter_id: int) -> bool:
        return dict(self.joined).get(meter_id, self.dimension_key) == self.dimension_key

    def label_for(self, dimension: str) -> str:
        if not self.dimension_rates:
            return self.label
        return f"{self.label} ({self.dimension_key}: {dimension or 'any other'})"

    def in_words(self, currency: str) -> list[tuple[str, str]]:
        """The label and the rate of each line that it can bill."""
        return [
            (self.label_for(value), show_rate(self.tariff_for(value), currency, unit_of(self.event_name)))
            for value in (*sorted(self.dimension_rates), "")
        ]

    def tariff_for(self, dimension: str) -> Tariff:
        if not dimension:
            return (
                less_flat_fees(self.tariff, self.flat_paid)
                if self.flat_paid and not self.weighted
                else self.tariff
            )
        return msgspec.structs.replace(self.tariff, unit_amount=self.dimension_rates[dimension])


class Charge(Struct, frozen=True):
    rate: Rate
    # A value with a rate of its own, or "" for everything else.
    dimension: str
    events: int
    quantity: Decimal
    amount: int
    # What it would have cost, where the spend cap has lowered it.
    uncapped: int | None = None

    @property
    def included_units_left(self) -> Decimal:
        return max(ZERO, EXACT.subtract(self.rate.tariff.included_units, self.quantity))

    @property
    def flat_paid(self) -> Decimal:
        """The period's flat fees under this name, this charge's included. A time-weighted one pays its share."""
        if self.rate.weighted:
            return self.rate.flat_paid
        parts = cost(self.rate.tariff_for(self.dimension), self.quantity).parts
        return reduce(EXACT.add, (part.flat for part in parts), self.rate.flat_paid)


# A negative sum that the next period starts from: meter id, dimension, quantity.
Carry = tuple[int, str, Decimal]


def rated_values(rates: Iterable[Rate]) -> set[str] | None:
    """The dimensions that must be told apart. None is all."""
    rates = list(rates)
    return (
        None
        if any(rate.only for rate in rates)
        else {value for rate in rates for value in rate.dimension_rates}
    )


def charge_meter(rate: Rate, tallies: Mapping[str, Tally]) -> list[Charge]:
    lines = {"": Tally()}
    for dimension, tally in tallies.items():
        if rate.bills(dimension) or rate.dimension_key:
            line = dimension if dimension in rate.dimension_rates else ""
            lines[line] = lines.get(line, Tally()) + tally
    charges = []
    for dimension in sorted(lines, key=lambda name: (not name, name)):
        quantity = lines[dimension].quantity(rate.aggregation)
        whole = cost(rate.tariff_for(dimension), quantity)
        amount = (
            rounded(whole.exact * Fraction(*rate.share), rate.tariff.rounding)
            if rate.weighted
            else whole.amount
        )
        charges.append(Charge(rate, dimension, lines[dimension].events, quantity, amount))
    return charges


def charge_usage(rates: Sequence[Rate], tallies: Tallies) -> list[Charge]:
    charges: list[Charge] = []
    for rate in rates:
        namesakes = [
            charge.flat_paid
            for charge in charges
            if charge.rate.event_name == rate.event_name and charge.rate.meter_id != rate.meter_id
        ]
        if namesakes:
            rate = replace(rate, flat_paid=max(rate.flat_paid, *namesakes))
        charges += charge_meter(rate, tallies.get(rate.meter_id, {}))
    return charges


def hold_to_cap(charges: list[Charge], cap: int | None) -> list[Charge]:
    """Above the cap, which a raised rate or a lowered cap can cause, the charges share it in proportion."""
    amounts = [charge.amount for charge in charges]
    if cap is None or sum(amounts) <= cap:
        return charges
    return [
        replace(charge, amount=share, uncapped=charge.amount) if share < charge.amount else charge
        for charge, share in zip(charges, spread(cap, amounts), strict=True)
    ]


def one_per_price(charges: Iterable[Charge]) -> list[Charge]:
    """Adds up the charges of each price's dimensions."""
    merged: dict[int, Charge] = {}
    for charge in charges:
        if earlier := merged.get(charge.rate.price_id):
            quantity = EXACT.add(earlier.quantity, charge.quantity)
            charge = Charge(
                charge.rate, "", earlier.events + charge.events, quantity, earlier.amount + charge.amount
            )
        merged[charge.rate.price_id] = charge
    return list(merged.values())


def carry_in(tallies: Tallies, carried: Iterable[Carry]) -> None:
    for meter_id, dimension, quantity in carried:
        by_dimension = tallies.setdefault(meter_id, {})
        by_dimension[dimension] = by_dimension.get(dimension, Tally()) + Tally(sum=quantity)


def carry_out(charges: Iterable[Charge]) -> list[Carry]:
    # Two prices on one meter see the same sum, which must carry only once.
    return sorted(
        {
            (
                charge.rate.meter_id,
                charge.rate.only.owed if charge.rate.only else charge.dimension,
                charge.quantity,
            )
            for charge in charges
            if charge.rate.aggregation == Aggregation.SUM and charge.quantity < ZERO
        }
    )
