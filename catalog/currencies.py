"""ISO 4217 currencies: their codes, their minor units, and their amounts as text."""

from decimal import Decimal
from functools import cache

from babel.numbers import get_currency_name, get_currency_symbol, get_territory_currencies, list_currencies

from catalog.foundation.formats.places import country_choices
from catalog.foundation.refusals import Invalid
from catalog.numbers import EXACT, decimal_text

# The number of decimals that ISO gives each currency, where it is not 2. Babel's table is not used: it gives
# the decimals in everyday use, and it changes between versions, which would change what a stored amount
# means.
_DECIMALS = {
    **dict.fromkeys("BIF CLP DJF GNF ISK JPY KMF KRW PYG RWF UGX UYI VND VUV XAF XOF XPF".split(), 0),  # noqa: SIM905
    **dict.fromkeys(("BHD", "IQD", "JOD", "KWD", "LYD", "OMR", "TND"), 3),
    **dict.fromkeys(("CLF", "UYW"), 4),
}
# ISO's codes for "no currency" and for testing.
_NOT_MONEY = {"XXX", "XTS"}


@cache
def _known_codes() -> set[str]:
    return list_currencies() - _NOT_MONEY


def currency_code(text: str) -> str:
    """Returns the code in upper case, or raises `Invalid` if it is not a currency's."""
    if text.upper() not in _known_codes():
        raise Invalid(f"'{text}' is not an ISO 4217 code", "currency")
    return text.upper()


@cache
def currency_choices() -> list[tuple[str, str]]:
    """Returns a form's choices of currency, limited to the currencies that some country uses today."""
    used = {code for country, _ in country_choices() for code in get_territory_currencies(country)}
    return [
        (code, f"{code}: {get_currency_name(code, locale='en')}") for code in sorted(used & _known_codes())
    ]


def decimals(currency: str) -> int:
    """Returns how many decimal places the currency's minor unit has: 2 for USD, 0 for JPY."""
    return _DECIMALS.get(currency, 2)


def to_major(minor: Decimal | int, currency: str) -> Decimal:
    return Decimal(minor).scaleb(-decimals(currency), EXACT)


def to_minor(major: Decimal, currency: str) -> Decimal:
    return Decimal(decimal_text(major.scaleb(decimals(currency), EXACT)))


def major_text(minor: Decimal | int, currency: str, *, grouped: bool = False) -> str:
    """Writes minor units as major units, without a symbol: 1970 cents become "19.70".

    A fraction of a minor unit keeps all its digits, so a rate of 0.03 cents becomes "0.0003".
    """
    whole, _, fraction = decimal_text(to_major(minor, currency), grouped=grouped).partition(".")
    return f"{whole}.{fraction.ljust(decimals(currency), '0')}".rstrip(".")


@cache
def _symbol(currency: str) -> str:
    symbol = get_currency_symbol(currency, "en_US")
    return f"{symbol} " if symbol[-1].isalpha() else symbol


def money(minor: Decimal | int, currency: str) -> str:
    """Formats minor units for people to read: -123456 in USD becomes "-$1,234.56"."""
    digits = major_text(minor, currency, grouped=True)
    sign = "-" if minor < 0 else ""
    return f"{sign}{_symbol(currency)}{digits.lstrip('-')}"
