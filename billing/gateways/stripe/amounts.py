"""Converts amounts for the few currencies that Stripe does not count in ISO minor units."""

from fractions import Fraction

# The number of Stripe's units in one of our minor units. For example, 5 ISK is sent as 500.
SCALE = {"ISK": Fraction(100), "UGX": Fraction(100), "MGA": Fraction(1, 100)}


def to_stripe(amount: int, currency: str) -> int | None:
    """Returns the amount in Stripe's units, or None if Stripe cannot express it exactly."""
    scaled = amount * SCALE.get(currency, Fraction(1))
    return int(scaled) if scaled.denominator == 1 else None


def from_stripe(amount: int, currency: str) -> int:
    return int(amount / SCALE.get(currency.upper(), Fraction(1)))
