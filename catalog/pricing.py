"""What a quantity costs. Pure functions over exact fractions, rounded once at the end."""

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
    FLAT = "FLAT"
    PER_UNIT = "PER_UNIT"
    PACKAGE = "PACKAGE"
    GRADUATED = "GRADUATED"
    VOLUME = "VOLUME"


class Rounding(StrEnum):
    DOWN = "DOWN"
    HALF_UP = "HALF_UP"


class Tier(Struct, frozen=True):
    """`up_to` is inclusive, and None on the last tier. Anything above it, a fraction too, is in the next."""

    up_to: Decimal | None
    unit_amount: Decimal
    flat_amount: Decimal = ZERO


class Tariff(Struct, frozen=True, omit_defaults=True):
    """All that pricing needs of a price. Each rate is in minor units per `unit_quantity` units."""

    model: Model
    unit_amount: Decimal = ZERO
    unit_quantity: int = 1
    included_units: Decimal = ZERO
    tiers: tuple[Tier, ...] = ()
    rounding: Rounding = Rounding.DOWN
    flat_fee_at_zero: bool = True


class Part(Struct, frozen=True):
    """One term of the sum: `units` × `rate` / `per` + `flat`."""

    units: Decimal
    rate: Decimal
    per: int = 1
    flat: Decimal = ZERO

    @property
    def exact(self) -> Fraction:
        return Fraction(self.units) * Fraction(self.rate) / self.per + Fraction(self.flat)


class Cost(Struct, frozen=True):
    billable: Decimal
    parts: tuple[Part, ...]
    exact: Fraction
    amount: int


def round_half_up(value: Fraction) -> int:
    return math.floor(value + Fraction(1, 2))


def rounded(value: Fraction, how: Rounding) -> int:
    return math.floor(value) if how == Rounding.DOWN else round_half_up(value)


def spread(amount: int, weights: Sequence[int]) -> list[int]:
    """In proportion. Rounding the running sum makes the shares add up, and takes none above its weight."""
    whole = sum(weights) or 1
    running = [round_half_up(Fraction(amount * upto, whole)) for upto in accumulate(weights, initial=0)]
    return [later - earlier for earlier, later in pairwise(running)]


def less_flat_fees(tariff: Tariff, paid: Decimal) -> Tariff:
    """The tariff for a period in which `paid` of tiers' flat fees has been charged already."""
    tiers = []
    for tier in tariff.tiers:
        off = min(paid, tier.flat_amount)
        tiers.append(replace(tier, flat_amount=EXACT.subtract(tier.flat_amount, off)))
        if tariff.model == Model.GRADUATED:  # Its tiers' fees add up. Of volume tiers only one applies.
            paid = EXACT.subtract(paid, off)
    return replace(tariff, tiers=tuple(tiers))


def _graduated(tariff: Tariff, quantity: Decimal) -> list[Part]:
    if quantity == 0 and not tariff.flat_fee_at_zero:
        return []
    parts, below = [], ZERO
    for tier in tariff.tiers:
        top = quantity if tier.up_to is None else min(quantity, tier.up_to)
        parts.append(
            Part(EXACT.subtract(top, below), tier.unit_amount, tariff.unit_quantity, tier.flat_amount)
        )
        if top == quantity:
            break
        below = top
    return parts


def _volume(tariff: Tariff, quantity: Decimal) -> list[Part]:
    if quantity == 0 and not tariff.flat_fee_at_zero:
        return []
    tier = next(tier for tier in tariff.tiers if tier.up_to is None or quantity <= tier.up_to)
    return [Part(quantity, tier.unit_amount, tariff.unit_quantity, tier.flat_amount)]


def _parts(tariff: Tariff, quantity: Decimal) -> list[Part]:
    match tariff.model:
        case Model.FLAT:
            return [Part(ZERO, ZERO, flat=tariff.unit_amount)]
        case Model.PER_UNIT:
            return [Part(quantity, tariff.unit_amount, tariff.unit_quantity)]
        case Model.PACKAGE:
            return [Part(Decimal(math.ceil(Fraction(quantity) / tariff.unit_quantity)), tariff.unit_amount)]
        case Model.GRADUATED:
            return _graduated(tariff, quantity)
        case Model.VOLUME:
            return _volume(tariff, quantity)


def cost(tariff: Tariff, quantity: Decimal) -> Cost:
    """The allowance comes off first, and tiers count what is left. A negative quantity is priced as zero."""
    billable = max(ZERO, EXACT.subtract(quantity, tariff.included_units))
    parts = _parts(tariff, billable)
    exact = sum((part.exact for part in parts), Fraction(0))
    return Cost(billable, tuple(parts), exact, rounded(exact, tariff.rounding))
