"""Describes prices, and how a cost was worked out, in words for invoices, checkout and the admin.

Several functions take a `unit`, such as "tokens". With a unit, a rate is written for people to read: "$3.00
per 1,000,000 tokens". Without a unit, it has the form that an invoice line stores: "$3.00 / 1,000,000".
"""

from decimal import Decimal
from fractions import Fraction
from itertools import accumulate, pairwise
from typing import NamedTuple

from catalog.currencies import money
from catalog.numbers import EXACT, decimal_text
from catalog.pricing import CostPart, Model, Tariff, Tier, cost, rounded


def _grouped(number: Decimal | int) -> str:
    return decimal_text(number, grouped=True)


def _per_text(unit_quantity: int) -> str:
    return "unit" if unit_quantity == 1 else _grouped(unit_quantity)


def _rate_text(rate: Decimal, per: int, currency: str, unit: str) -> str:
    if not unit:
        return f"{money(rate, currency)} / {_per_text(per)}"
    # A rate below one minor unit is hard to read, so $0.0003 per token is shown as $0.30 per 1,000 tokens.
    while 0 < rate < 1:
        rate, per = EXACT.multiply(rate, 1000), per * 1000
    text = f"{money(rate, currency)} per {_per_text(per)}"
    return f"{text} {unit}" if per > 1 else text


def _part_text(tariff: Tariff, part: CostPart, currency: str, unit: str) -> str:
    """Describes one part of a cost, such as "$5.00 flat + 200 × $0.10 / unit"."""
    if tariff.model == Model.PACKAGE:
        size = _grouped(tariff.unit_quantity)
        return f"{_grouped(part.units)} × {money(part.rate, currency)} / package of {size}"
    times = "at" if unit else "×"
    rated = f"{_grouped(part.units)} {times} {_rate_text(part.rate, part.per, currency, unit)}"
    if not part.flat:
        return rated
    flat = f"{money(part.flat, currency)} flat"
    return f"{flat} + {rated}" if part.units and part.rate else flat


def show_quantity(tariff: Tariff, quantity: Decimal) -> str:
    """Describes a quantity and its allowance, such as "1,500 used, 1,000 included"."""
    if quantity < 0:
        return f"{_grouped(quantity)} used, priced as 0"
    if tariff.included_units:
        return f"{_grouped(quantity)} used, {_grouped(tariff.included_units)} included"
    return f"{_grouped(quantity)} used"


def show_cost(tariff: Tariff, quantity: Decimal, currency: str, unit: str = "") -> str:
    """Describes how a quantity's cost is worked out, such as "6,566,667 × $3.00 / 1,000,000"."""
    parts = [_part_text(tariff, part, currency, unit) for part in cost(tariff, quantity).parts]
    formula = " + ".join(parts) or "no usage"
    # In these cases the formula does not show the quantity that was used, so say that first.
    if quantity < 0 or tariff.included_units or tariff.model == Model.PACKAGE:
        return f"{show_quantity(tariff, quantity)}: {formula}"
    return formula


class TierCost(NamedTuple):
    """One tier's row in the breakdown of a cost: its name and bounds, its formula, and its amount."""

    label: str
    detail: str
    amount: int


def _tier_label(tariff: Tariff, index: int) -> str:
    """Names a tier with its bounds, such as "Tier 2, above 1,000, up to 5,000"."""
    above = tariff.tiers[index - 1].up_to if index else None
    up_to = tariff.tiers[index].up_to
    label = f"Tier {index + 1}"
    if above:
        label += f", above {_grouped(above)}"
    if up_to:
        label += f", up to {_grouped(up_to)}"
    return label


def show_tiers(tariff: Tariff, quantity: Decimal, currency: str, unit: str) -> list[TierCost]:
    """Breaks a quantity's cost down into one row for each tier that it is charged in.

    The running sum is rounded, rather than each tier, so that the rows add up to the cost. Two tiers of 10.5
    cents each, rounded down, are shown as 10 and 11.
    """
    priced = cost(tariff, quantity)
    large_enough = [
        index
        for index, tier in enumerate(tariff.tiers)
        if tier.up_to is None or priced.billable <= tier.up_to
    ]
    # A volume price has one part, for the tier that the quantity falls in. Graduated parts start at tier 1.
    first_index = large_enough[0] if tariff.model == Model.VOLUME else 0
    exact_sums = accumulate((part.exact for part in priced.parts), initial=Fraction(0))
    rounded_sums = [rounded(each, tariff.rounding) for each in exact_sums]
    amounts = [later - earlier for earlier, later in pairwise(rounded_sums)]
    return [
        TierCost(_tier_label(tariff, index), _part_text(tariff, part, currency, unit), amount)
        for index, (part, amount) in enumerate(zip(priced.parts, amounts, strict=True), first_index)
    ]


def _show_tier(tariff: Tariff, tier: Tier, currency: str, unit: str) -> str:
    flat = f" plus {money(tier.flat_amount, currency)}" if tier.flat_amount else ""
    bound = f" up to {_grouped(tier.up_to)}" if tier.up_to is not None else ""
    return f"{_rate_text(tier.unit_amount, tariff.unit_quantity, currency, unit)}{flat}{bound}"


def show_rate(tariff: Tariff, currency: str, unit: str = "") -> str:
    """Describes a tariff, such as "first 1,000 included, then $3.00 per 1,000,000 tokens"."""
    amount, per = money(tariff.unit_amount, currency), tariff.unit_quantity
    tiers = [_show_tier(tariff, tier, currency, unit) for tier in tariff.tiers]
    package = f"{amount} for each started {_per_text(per)}"
    if unit and per > 1:
        package += f" {unit}"
    volume = "all units at " + ", or ".join(tiers)
    if len(tiers) > 1:
        volume += " above that"
    rate = {
        Model.FLAT: amount,
        Model.PER_UNIT: _rate_text(tariff.unit_amount, per, currency, unit),
        Model.PACKAGE: package,
        Model.GRADUATED: ", then ".join(tiers),
        Model.VOLUME: volume,
    }[tariff.model]
    if tariff.included_units:
        return f"first {_grouped(tariff.included_units)} included, then {rate}"
    return rate


def unit_name(event_name: str) -> str:
    """Returns the word for a meter's units: "input tokens" for the event name "input_tokens"."""
    return event_name.replace("_", " ") or "units"
