"""Prices and their arithmetic in words, for invoices, checkout and the admin."""

from decimal import Decimal

from catalog.currencies import money
from catalog.numbers import plain
from catalog.pricing import Model, Part, Tariff, Tier, cost


def _count(number: Decimal | int) -> str:
    return plain(number, grouped=True)


def _per(unit_quantity: int) -> str:
    return "unit" if unit_quantity == 1 else _count(unit_quantity)


def _term(tariff: Tariff, part: Part, currency: str) -> str:
    if tariff.model == Model.PACKAGE:
        return (
            f"{_count(part.units)} × {money(part.rate, currency)} / package of {_count(tariff.unit_quantity)}"
        )
    rated = f"{_count(part.units)} × {money(part.rate, currency)} / {_per(part.per)}"
    if not part.flat:
        return rated
    flat = f"{money(part.flat, currency)} flat"
    return f"{flat} + {rated}" if part.units and part.rate else flat


def show_cost(tariff: Tariff, quantity: Decimal, currency: str) -> str:
    """Such as "6,566,667 × $3.00 / 1,000,000"."""
    priced = cost(tariff, quantity)
    terms = " + ".join(_term(tariff, part, currency) for part in priced.parts) or "no usage"
    if quantity < 0:
        return f"{_count(quantity)} used, priced as 0: {terms}"
    if tariff.included_units:
        return f"{_count(quantity)} used, {_count(tariff.included_units)} included: {terms}"
    return f"{_count(quantity)} used: {terms}" if tariff.model == Model.PACKAGE else terms


def _show_tier(tariff: Tariff, tier: Tier, currency: str) -> str:
    flat = f" plus {money(tier.flat_amount, currency)}" if tier.flat_amount else ""
    bound = f" up to {_count(tier.up_to)}" if tier.up_to is not None else ""
    return f"{money(tier.unit_amount, currency)} / {_per(tariff.unit_quantity)}{flat}{bound}"


def show_rate(tariff: Tariff, currency: str) -> str:
    """Such as "first 1,000 included, then $0.01 / unit"."""
    amount = money(tariff.unit_amount, currency)
    tiers = [_show_tier(tariff, tier, currency) for tier in tariff.tiers]
    rate = {
        Model.FLAT: amount,
        Model.PER_UNIT: f"{amount} / {_per(tariff.unit_quantity)}",
        Model.PACKAGE: f"{amount} for each started {_per(tariff.unit_quantity)}",
        Model.GRADUATED: ", then ".join(tiers),
        Model.VOLUME: "all units at " + ", or ".join(tiers) + (" above that" if len(tiers) > 1 else ""),
    }[tariff.model]
    return f"first {_count(tariff.included_units)} included, then {rate}" if tariff.included_units else rate
