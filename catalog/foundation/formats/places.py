"""Countries and regions, as ISO 3166 names them. Tax goes by these, so one place must have one spelling."""

import re
import unicodedata
from functools import cache, lru_cache

import pycountry
from babel import Locale

from catalog.foundation.refusals import Invalid

# ISO leaves these to users. XK is in use for Kosovo, and XI for Northern Ireland's VAT.
_USER_ASSIGNED = re.compile("AA|Q[M-Z]|X[A-Z]|ZZ").fullmatch
KOSOVO = "XK"
# Addresses in these countries give a region by its code, and elsewhere by its name.
_WRITE_CODES = ("AU", "BR", "CA", "US")


def is_country(code: str) -> bool:
    return pycountry.countries.get(alpha_2=code) is not None


def country_code(text: str) -> str:
    """Returns the country's code in capitals. Raises `Invalid` if it is not an ISO 3166 code."""
    if not (is_country(text) or _USER_ASSIGNED(text.upper())):
        raise Invalid(f"'{text}' is not an ISO 3166 code, such as US, GB or DE", "country")
    return text.upper()


@lru_cache(maxsize=1000)
def region_code(country: str, region: str) -> str:
    """Returns a region's code: "CA" for "ca", "US-CA" and "California". An unknown region is only put in
    capitals.
    """
    written = region.strip().upper()
    known = [place for place in pycountry.subdivisions if place.country_code == country]
    codes = [place.code for place in known if written in (place.code, place.name.upper())]
    return min(codes).partition("-")[2] if codes else written


@cache
def country_choices() -> list[tuple[str, str]]:
    """Returns each country's code and English name, sorted by name."""
    known = [
        (code, name) for code, name in Locale("en").territories.items() if is_country(code) or code == KOSOVO
    ]
    return sorted(known, key=lambda country: _sorted_as(country[1]))


def _sorted_as(name: str) -> str:
    return unicodedata.normalize("NFD", name).casefold()


@lru_cache(maxsize=300)
def region_choices(country: str) -> list[tuple[str, str]]:
    """Returns the country's regions, each as it is written in an address and by its name, sorted by name."""
    places = [
        place for place in pycountry.subdivisions if place.country_code == country and not place.parent_code
    ]
    choices = {(place.code[3:] if country in _WRITE_CODES else place.name, place.name) for place in places}
    return sorted(choices, key=lambda region: _sorted_as(region[1]))
