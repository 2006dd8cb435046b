"""Prices and their arithmetic in words, for invoices, checkout and the admin.

With a `unit`, such as "tokens", a rate is spelled out for people. Without, it is as an invoice line stores it.
"""

from decimal import Decimal
from fractions import Fraction
from itertools import accumulate, pairwise
from typing import NamedTuple

from catalog.currencies import money
from catalog.numbers import EXACT, plain
from catalog.pricing import Model, Part, Tariff, Tier, cost, rounded


def _count(number: Decimal | int) -> str:
    return plain(number, grouped=True)


def _per(unit_quantity: int) -> str:
    return "unit" if unit_quantity == 1 else _count(unit_quantity)


def _rated(rate: Decimal, per: int, currency: str, unit: str) -> str:
    if not unit:
        return f"{money(rate, currency)} / {_per(per)}"
    while 0 < rate < 1:  # Nobody can read a rate below one minor unit.
        rate, per = EXACT.multiply(rate, 1000), per * 1000
    return f"{money(rate, currency)} per {_per(per)}" + f" {unit}" * (per > 1)


def _term(tariff: Tariff, part: Part, currency: str, unit: str) -> str:
    if tariff.model == Model.PACKAGE:
        return (
            f"{_count(part.units)} × {money(part.rate, currency)} / package of {_count(tariff.unit_quantity)}"
        )
    rated = f"{_count(part.units)} {'at' if unit else '×'} {_rated(part.rate, part.per, currency, unit)}"
    if not part.flat:
        return rated
    flat = f"{money(part.flat, currency)} flat"
    return f"{flat} + {rated}" if part.units and part.rate else flat


def show_quantity(tariff: Tariff, quantity: Decimal) -> str:
    if quantity < 0:
        return f"{_count(quantity)} used, priced as 0"
    return f"{_count(quantity)} used" + f", {_count(tariff.included_units)} included" * bool(
        tariff.included_units
    )


def show_cost(tariff: Tariff, quantity: Decimal, currency: str, unit: str = "") -> str:
    """Such as "6,566,667 × $3.00 / 1,000,000"."""
    terms = (
        " + ".join(_term(tariff, part, currency, unit) for part in cost(tariff, quantity).parts) or "no usage"
    )
    says_more = quantity < 0 or tariff.included_units or tariff.model == Model.PACKAGE
    return f"{show_quantity(tariff, quantity)}: {terms}" if says_more else terms


class TierCost(NamedTuple):
    label: str
    detail: str
    amount: int


def _tier_label(tariff: Tariff, at: int) -> str:
    above, up_to = tariff.tiers[at - 1].up_to if at else None, tariff.tiers[at].up_to
    bounds = [f"{words} {_count(bound)}" for words, bound in (("above", above), ("up to", up_to)) if bound]
    return ", ".join([f"Tier {at + 1}", *bounds])


def show_tiers(tariff: Tariff, quantity: Decimal, currency: str, unit: str) -> list[TierCost]:
    """Each tier that the quantity pays in. The running sum is what is rounded, so they add up to the cost."""
    priced = cost(tariff, quantity)
    reached = [
        at for at, tier in enumerate(tariff.tiers) if tier.up_to is None or priced.billable <= tier.up_to
    ]
    first = reached[0] if tariff.model == Model.VOLUME else 0
    sums = accumulate((part.exact for part in priced.parts), initial=Fraction(0))
    amounts = [
        later - earlier for earlier, later in pairwise(rounded(each, tariff.rounding) for each in sums)
    ]
    return [
        TierCost(_tier_label(tariff, at), _term(tariff, part, currency, unit), amount)
        for at, (part, amount) in enumerate(zip(priced.parts, amounts, strict=True), first)
    ]


def _show_tier(tariff: Tariff, tier: Tier, currency: str, unit: str) -> str:
    flat = f" plus {money(tier.flat_amount, currency)}" if tier.flat_amount else ""
    bound = f" up to {_count(tier.up_to)}" if tier.up_to is not None else ""
    return f"{_rated(tier.unit_amount, tariff.unit_quantity, currency, unit)}{flat}{bound}"


def show_rate(tariff: Tariff, currency: str, unit: str = "") -> str:
    """Such as "first 1,000 included, then $3.00 per 1,000,000 tokens"."""
    amount, per = money(tariff.unit_amount, currency), tariff.unit_quantity
    tiers = [_show_tier(tariff, tier, currency, unit) for tier in tariff.tiers]
    rate = {
        Model.FLAT: amount,
        Model.PER_UNIT: _rated(tariff.unit_amount, per, currency, unit),
        Model.PACKAGE: f"{amount} for each started {_per(per)}" + f" {unit}" * bool(unit and per > 1),
        Model.GRADUATED: ", then ".join(tiers),
        Model.VOLUME: "all units at " + ", or ".join(tiers) + (" above that" if len(tiers) > 1 else ""),
    }[tariff.model]
    return f"first {_count(tariff.included_units)} included, then {rate}" if tariff.included_units else rate


def unit_of(event_name: str) -> str:
    return event_name.replace("_", " ") or "units"
