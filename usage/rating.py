"""Rating: turns tallies and rates into one charge for each invoice line."""

from collections.abc import Iterable, Mapping, Sequence
from decimal import Decimal
from fractions import Fraction
from functools import reduce

import msgspec
from msgspec import Struct
from msgspec.structs import replace

from catalog.filters import CARRY_FORWARD_MARK, FilterSlice
from catalog.models import Price
from catalog.numbers import EXACT
from catalog.price_text import show_rate, unit_name
from catalog.pricing import ZERO, Tariff, cost, deduct_paid_flat_fees, rounded, spread
from usage.levels import Spans
from usage.tallies import Aggregation, Tallies, Tally


class Rate(Struct, frozen=True):
    """A snapshot of a metered price and its meter. Periods and invoice lines store it as JSON."""

    price_id: int
    meter_id: int
    meter_public_id: str
    event_name: str
    label: str
    aggregation: str
    tariff: Tariff
    dimension_key: str = ""
    # The unit amount of each dimension value that has a rate of its own.
    dimension_rates: dict[str, Decimal] = {}
    # True if late events reissue the previous period's invoice.
    rebills: bool = False
    # The tiers' flat fees that an earlier part of the cycle has already charged under this event name.
    flat_paid: Decimal = ZERO
    # Other plans' equivalent meters, whose usage is priced at this rate: (meter id, dimension key) for each.
    joined: tuple[tuple[int, str], ...] = ()
    carries_over: bool = False
    # The fraction of the price that a time-weighted meter bills, as (seconds billed, seconds in the cycle).
    share: tuple[int, int] = (1, 1)
    # For a time-weighted meter in a trial that changed plan: the times spent on this meter's product.
    spans: Spans = ()
    # The filter value that the price is limited to, if it bills only some of the meter's events.
    only: FilterSlice | None = None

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
    def is_time_weighted(self) -> bool:
        return self.aggregation == Aggregation.TIME_WEIGHTED

    @property
    def equivalence_key(self) -> tuple[str, str]:
        """Returns a key that is equal for equivalent meters, which count the same thing under the same
        name.

        Meters that carry a level over are equivalent whether they bill its last, highest or mean value.
        """
        return self.event_name, "LEVEL" if self.carries_over else self.aggregation

    @property
    def meter_ids(self) -> list[int]:
        """Returns the id of the rate's own meter, followed by those of the meters joined to it."""
        return [self.meter_id, *dict(self.joined)]

    def bills_dimension(self, dimension: str) -> bool:
        """Returns whether the tally under `dimension` passes this rate's filter.

        A rate with no filter takes every tally, except a negative sum that a filtered price carried
        forward.
        """
        return (
            self.only.includes_dimension(dimension)
            if self.only
            else not dimension.startswith(CARRY_FORWARD_MARK)
        )

    def shares_dimension_key_with(self, meter_id: int) -> bool:
        """Returns whether a joined meter has the same dimension key as this rate's own meter."""
        return dict(self.joined).get(meter_id, self.dimension_key) == self.dimension_key

    def label_for(self, dimension: str) -> str:
        if not self.dimension_rates:
            return self.label
        return f"{self.label} ({self.dimension_key}: {dimension or 'any other'})"

    def in_words(self, currency: str) -> list[tuple[str, str]]:
        """Returns the label and a readable price for each invoice line that this rate can produce."""
        return [
            (self.label_for(value), show_rate(self.tariff_for(value), currency, unit_name(self.event_name)))
            for value in (*sorted(self.dimension_rates), "")
        ]

    def tariff_for(self, dimension: str) -> Tariff:
        """Returns the tariff for a dimension value with its own rate, or for all other usage if given "".

        The tariff for other usage is reduced by the flat fees already paid, unless the meter is
        time-weighted.
        """
        if dimension:
            return msgspec.structs.replace(self.tariff, unit_amount=self.dimension_rates[dimension])
        if self.flat_paid and not self.is_time_weighted:
            return deduct_paid_flat_fees(self.tariff, self.flat_paid)
        return self.tariff


class Charge(Struct, frozen=True):
    """The quantity and the amount of one usage line on an invoice."""

    rate: Rate
    # A dimension value that has a rate of its own, or "" for all other usage.
    dimension: str
    events: int
    quantity: Decimal
    amount: int
    # The amount before the spend cap lowered it. None if it was not lowered.
    uncapped: int | None = None

    @property
    def included_units_left(self) -> Decimal:
        return max(ZERO, EXACT.subtract(self.rate.tariff.included_units, self.quantity))

    @property
    def flat_paid(self) -> Decimal:
        """Returns the tiers' flat fees charged in this cycle under this event name, including this
        charge's.

        A time-weighted charge adds nothing here, because it pays only its share of a flat fee.
        """
        if self.rate.is_time_weighted:
            return self.rate.flat_paid
        parts = cost(self.rate.tariff_for(self.dimension), self.quantity).parts
        return reduce(EXACT.add, (part.flat for part in parts), self.rate.flat_paid)


# A negative sum that the next period starts from: (meter id, dimension, quantity).
CarriedSum = tuple[int, str, Decimal]


def rated_dimension_values(rates: Iterable[Rate]) -> set[str] | None:
    """Returns the dimension values that have a rate of their own, and so need a tally of their own.

    Returns None, meaning every value, if any rate has a filter.
    """
    rates = list(rates)
    if any(rate.only for rate in rates):
        return None
    return {value for rate in rates for value in rate.dimension_rates}


def charge_meter(rate: Rate, tallies: Mapping[str, Tally]) -> list[Charge]:
    """Prices one meter's tallies, which are keyed by dimension.

    Returns a charge for each dimension value that has usage and its own rate, and a last charge for the
    rest.
    """
    lines = {"": Tally()}
    for dimension, tally in tallies.items():
        if rate.bills_dimension(dimension) or rate.dimension_key:
            line = dimension if dimension in rate.dimension_rates else ""
            lines[line] = lines.get(line, Tally()) + tally
    charges = []
    for dimension in sorted(lines, key=lambda name: (not name, name)):
        quantity = lines[dimension].quantity(rate.aggregation)
        full_cost = cost(rate.tariff_for(dimension), quantity)
        if rate.is_time_weighted:
            amount = rounded(full_cost.exact * Fraction(*rate.share), rate.tariff.rounding)
        else:
            amount = full_cost.amount
        charges.append(Charge(rate, dimension, lines[dimension].events, quantity, amount))
    return charges


def charge_usage(rates: Sequence[Rate], tallies: Tallies) -> list[Charge]:
    """Prices every rate. Different meters with the same event name pay a tier's flat fee only once."""
    charges: list[Charge] = []
    for rate in rates:
        paid_under_same_name = [
            charge.flat_paid
            for charge in charges
            if charge.rate.event_name == rate.event_name and charge.rate.meter_id != rate.meter_id
        ]
        if paid_under_same_name:
            rate = replace(rate, flat_paid=max(rate.flat_paid, *paid_under_same_name))
        charges += charge_meter(rate, tallies.get(rate.meter_id, {}))
    return charges


def apply_spend_cap(charges: list[Charge], cap: int | None) -> list[Charge]:
    """Lowers the charges in proportion, if together they exceed the spend cap.

    Ingest rejects events that would pass the cap, but a raised rate or a lowered cap can still leave usage
    above it. Under a cap of 600, charges of 900 and 300 become 450 and 150.
    """
    amounts = [charge.amount for charge in charges]
    if cap is None or sum(amounts) <= cap:
        return charges
    return [
        replace(charge, amount=share, uncapped=charge.amount) if share < charge.amount else charge
        for charge, share in zip(charges, spread(cap, amounts), strict=True)
    ]


def merge_charges_by_price(charges: Iterable[Charge]) -> list[Charge]:
    """Merges the charges for each price's dimension values into a single charge for that price."""
    merged: dict[int, Charge] = {}
    for charge in charges:
        if earlier := merged.get(charge.rate.price_id):
            quantity = EXACT.add(earlier.quantity, charge.quantity)
            charge = Charge(
                charge.rate, "", earlier.events + charge.events, quantity, earlier.amount + charge.amount
            )
        merged[charge.rate.price_id] = charge
    return list(merged.values())


def add_carried_sums(tallies: Tallies, carried: Iterable[CarriedSum]) -> None:
    """Adds the carried sums to `tallies`, in place."""
    for meter_id, dimension, quantity in carried:
        by_dimension = tallies.setdefault(meter_id, {})
        by_dimension[dimension] = by_dimension.get(dimension, Tally()) + Tally(sum=quantity)


def sums_to_carry_forward(charges: Iterable[Charge]) -> list[CarriedSum]:
    """Returns the negative quantities of SUM meters, which cost nothing and carry into the next period."""
    # Two prices on one meter see the same sum. The set makes sure that it is carried only once.
    return sorted(
        {
            (
                charge.rate.meter_id,
                charge.rate.only.carry_forward_dimension if charge.rate.only else charge.dimension,
                charge.quantity,
            )
            for charge in charges
            if charge.rate.aggregation == Aggregation.SUM and charge.quantity < ZERO
        }
    )
