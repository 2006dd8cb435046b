"""ISO 4217 currencies, and their amounts as text."""

from decimal import Decimal
from functools import cache

from babel.numbers import get_currency_name, get_currency_symbol, get_territory_currencies, list_currencies

from catalog.foundation.places import country_choices
from catalog.foundation.refusals import Invalid
from catalog.numbers import EXACT, plain

# ISO's minor units. Babel's table gives the decimals in everyday use instead, and changes between versions,
# which would change what a stored amount means.
_DECIMALS = {
    **dict.fromkeys("BIF CLP DJF GNF ISK JPY KMF KRW PYG RWF UGX UYI VND VUV XAF XOF XPF".split(), 0),  # noqa: SIM905
    **dict.fromkeys(("BHD", "IQD", "JOD", "KWD", "LYD", "OMR", "TND"), 3),
    **dict.fromkeys(("CLF", "UYW"), 4),
}
_NOT_MONEY = {"XXX", "XTS"}


@cache
def _known() -> set[str]:
    return list_currencies() - _NOT_MONEY


def currency_code(text: str) -> str:
    if text.upper() not in _known():
        raise Invalid(f"'{text}' is not an ISO 4217 code", "currency")
    return text.upper()


@cache
def currency_choices() -> list[tuple[str, str]]:
    """Those that some country uses today."""
    used = {code for country, _ in country_choices() for code in get_territory_currencies(country)}
    return [(code, f"{code}: {get_currency_name(code, locale='en')}") for code in sorted(used & _known())]


def decimals(currency: str) -> int:
    return _DECIMALS.get(currency, 2)


def to_major(minor: Decimal | int, currency: str) -> Decimal:
    return Decimal(minor).scaleb(-decimals(currency), EXACT)


def to_minor(major: Decimal, currency: str) -> Decimal:
    return Decimal(plain(major.scaleb(decimals(currency), EXACT)))


def major_text(minor: Decimal | int, currency: str, *, grouped: bool = False) -> str:
    """1970 as "19.70". A rate below one minor unit keeps all its digits."""
    whole, _, fraction = plain(to_major(minor, currency), grouped=grouped).partition(".")
    return f"{whole}.{fraction.ljust(decimals(currency), '0')}".rstrip(".")


@cache
def _symbol(currency: str) -> str:
    symbol = get_currency_symbol(currency, "en_US")
    return f"{symbol} " if symbol[-1].isalpha() else symbol


def money(minor: Decimal | int, currency: str) -> str:
    digits = major_text(minor, currency, grouped=True)
    return f"{'-' if minor < 0 else ''}{_symbol(currency)}{digits.lstrip('-')}"
