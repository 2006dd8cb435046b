"""Stripe counts a few currencies in other units than ISO's minor ones."""

from fractions import Fraction

# Stripe's units to one of ours.
SCALE = {"ISK": Fraction(100), "UGX": Fraction(100), "MGA": Fraction(1, 100)}


def to_stripe(amount: int, currency: str) -> int | None:
    """None if Stripe cannot express the amount exactly."""
    scaled = amount * SCALE.get(currency, Fraction(1))
    return int(scaled) if scaled.denominator == 1 else None


def from_stripe(amount: int, currency: str) -> int:
    return int(amount / SCALE.get(currency.upper(), Fraction(1)))
