"""Exact decimals: parsing them, computing with them without rounding, and writing them out."""

import re
from decimal import Context, Decimal, DivisionByZero, Inexact, InvalidOperation

from catalog.foundation.refusals import Invalid

# The most digits that a quantity or a rate may have before the point, and after it.
WHOLE_DIGITS = 20
FRACTION_DIGITS = 9

# Python's default context keeps 28 digits and rounds silently. This context raises an error instead.
EXACT = Context(prec=200, traps=[Inexact, InvalidOperation, DivisionByZero])

_DECIMAL_TEXT = re.compile(r"-?\d+(\.\d+)?", re.ASCII).fullmatch
_SMALLEST = Decimal(1).scaleb(-FRACTION_DIGITS)


def exact_decimal(value: object, field: str | None = None) -> Decimal:
    """Parses a quantity or a rate from an integer, a `Decimal`, or text such as "12.5".

    A number with too many digits is refused rather than rounded. Floats and booleans are refused too.
    """
    if not (
        type(value) is int or isinstance(value, Decimal) or (type(value) is str and _DECIMAL_TEXT(value))
    ):
        raise Invalid('must be a number or a decimal string such as "12.5"', field)
    number = Decimal(value)
    if not number.is_finite():
        raise Invalid("must be a finite number", field)
    if number and number.adjusted() >= WHOLE_DIGITS:
        raise Invalid(f"has more than {WHOLE_DIGITS} digits before the point", field)
    try:
        return Decimal(decimal_text(number.quantize(_SMALLEST, context=EXACT)))
    except Inexact:
        raise Invalid(f"has more than {FRACTION_DIGITS} digits after the point", field) from None


def decimal_text(number: Decimal | int, *, grouped: bool = False) -> str:
    """Writes a number in full, with no exponent or trailing zeros. `grouped` adds commas: "1,234.5"."""
    if type(number) is int and not grouped:
        return str(number)
    written = format(Decimal(number) if number else Decimal(0), ",f" if grouped else "f")
    return written.rstrip("0").rstrip(".") if "." in written else written
