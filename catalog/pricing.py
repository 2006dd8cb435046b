"""Works out what a quantity costs, in pure functions over exact fractions that round once, at the end."""

import math
from collections.abc import Sequence
from decimal import Decimal
from enum import StrEnum
from fractions import Fraction
from itertools import accumulate, pairwise

from msgspec import Struct
from msgspec.structs import replace

from catalog.numbers import EXACT

ZERO = Decimal(0)


class Model(StrEnum):
    # A fixed amount, whatever the quantity.
    FLAT = "FLAT"
    # A rate for each `unit_quantity` units, charged in proportion.
    PER_UNIT = "PER_UNIT"
    # A rate for each package of `unit_quantity` units. A started package is charged in full.
    PACKAGE = "PACKAGE"
    # Each tier's rate applies to the units that fall within that tier.
    GRADUATED = "GRADUATED"
    # The rate of the tier that the whole quantity falls in applies to every unit.
    VOLUME = "VOLUME"


class Rounding(StrEnum):
    DOWN = "DOWN"
    HALF_UP = "HALF_UP"


class Tier(Struct, frozen=True):
    """A range of quantities with its own rate, and a flat fee for reaching it.

    `up_to` is inclusive, and is None on the last tier. With an `up_to` of 100, a quantity of 100 is in this
    tier and 100.5 reaches the next.
    """

    up_to: Decimal | None
    unit_amount: Decimal
    flat_amount: Decimal = ZERO


class Tariff(Struct, frozen=True, omit_defaults=True):
    """The fields of a price that are needed to work out a cost.

    Each rate is in minor units per `unit_quantity` units: $3.00 per million tokens is a `unit_amount` of 300
    with a `unit_quantity` of 1,000,000.
    """

    model: Model
    unit_amount: Decimal = ZERO
    unit_quantity: int = 1
    # The allowance: this many units are free.
    included_units: Decimal = ZERO
    tiers: tuple[Tier, ...] = ()
    rounding: Rounding = Rounding.DOWN
    # If true, the first tier's flat fee is charged even when there are no billable units.
    flat_fee_at_zero: bool = True


class CostPart(Struct, frozen=True):
    """One part of a cost, such as one tier's share. It comes to `units` × `rate` / `per` + `flat`.

    For a package price, `units` is the number of packages.
    """

    units: Decimal
    rate: Decimal
    per: int = 1
    flat: Decimal = ZERO

    @property
    def exact(self) -> Fraction:
        return Fraction(self.units) * Fraction(self.rate) / self.per + Fraction(self.flat)


class Cost(Struct, frozen=True):
    """The cost of a quantity, with the parts that it was added up from."""

    # The quantity less the allowance, and never below zero.
    billable: Decimal
    parts: tuple[CostPart, ...]
    # The sum of the parts in minor units, before rounding. `amount` is that sum, rounded.
    exact: Fraction
    amount: int


def round_half_up(value: Fraction) -> int:
    return math.floor(value + Fraction(1, 2))


def rounded(value: Fraction, how: Rounding) -> int:
    return math.floor(value) if how == Rounding.DOWN else round_half_up(value)


def spread(amount: int, weights: Sequence[int]) -> list[int]:
    """Divides an amount in proportion to the weights: 100 over three equal weights gives 33, 34 and 33.

    The running sum is rounded, rather than each share, so that the shares add up to the amount. No share
    exceeds its weight unless the amount exceeds the weights' sum. If every weight is 0, so is every share.
    """
    total_weight = sum(weights) or 1
    running_weights = accumulate(weights, initial=0)
    running_amounts = [round_half_up(Fraction(amount * weight, total_weight)) for weight in running_weights]
    return [later - earlier for earlier, later in pairwise(running_amounts)]


def deduct_paid_flat_fees(tariff: Tariff, paid: Decimal) -> Tariff:
    """Returns the tariff with its tiers' flat fees reduced by `paid`, the flat fees already charged.

    A tier's flat fee is charged once a period, even if the period is billed in parts. If the customer paid a
    $10 flat fee in an earlier part, and now reaches a $25 volume tier, they pay $15 more.
    """
    tiers = []
    for tier in tariff.tiers:
        deduction = min(paid, tier.flat_amount)
        tiers.append(replace(tier, flat_amount=EXACT.subtract(tier.flat_amount, deduction)))
        # Graduated tiers' fees add up, so each uses up some of `paid`. Only one volume tier ever applies, so
        # all of `paid` comes off each.
        if tariff.model == Model.GRADUATED:
            paid = EXACT.subtract(paid, deduction)
    return replace(tariff, tiers=tuple(tiers))


def _graduated(tariff: Tariff, quantity: Decimal) -> list[CostPart]:
    if quantity == 0 and not tariff.flat_fee_at_zero:
        return []
    parts, below = [], ZERO
    for tier in tariff.tiers:
        top = quantity if tier.up_to is None else min(quantity, tier.up_to)
        parts.append(
            CostPart(EXACT.subtract(top, below), tier.unit_amount, tariff.unit_quantity, tier.flat_amount)
        )
        if top == quantity:
            break
        below = top
    return parts


def _volume(tariff: Tariff, quantity: Decimal) -> list[CostPart]:
    if quantity == 0 and not tariff.flat_fee_at_zero:
        return []
    tier = next(tier for tier in tariff.tiers if tier.up_to is None or quantity <= tier.up_to)
    return [CostPart(quantity, tier.unit_amount, tariff.unit_quantity, tier.flat_amount)]


def _parts(tariff: Tariff, quantity: Decimal) -> list[CostPart]:
    match tariff.model:
        case Model.FLAT:
            return [CostPart(ZERO, ZERO, flat=tariff.unit_amount)]
        case Model.PER_UNIT:
            return [CostPart(quantity, tariff.unit_amount, tariff.unit_quantity)]
        case Model.PACKAGE:
            return [
                CostPart(Decimal(math.ceil(Fraction(quantity) / tariff.unit_quantity)), tariff.unit_amount)
            ]
        case Model.GRADUATED:
            return _graduated(tariff, quantity)
        case Model.VOLUME:
            return _volume(tariff, quantity)


def cost(tariff: Tariff, quantity: Decimal) -> Cost:
    """Returns what a quantity costs under a tariff. A negative quantity is priced as zero.

    The allowance is subtracted first, and the tiers count what is left. With 1,000 units included, a first
    tier of up to 500 covers units 1,001 to 1,500.
    """
    billable = max(ZERO, EXACT.subtract(quantity, tariff.included_units))
    parts = _parts(tariff, billable)
    exact = sum((part.exact for part in parts), Fraction(0))
    return Cost(billable, tuple(parts), exact, rounded(exact, tariff.rounding))
