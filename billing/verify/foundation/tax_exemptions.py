"""Decides whether the EU's reverse charge applies, in which case the invoice has no tax."""

from stdnum.eu.vat import MEMBER_STATES
from stdnum.util import get_cc_module

from billing.verify.foundation.arithmetic import Facts

# The library lists Northern Ireland (XI), but that is in the EU's VAT area only for goods.
_EU_COUNTRIES = {code.upper() for code in MEMBER_STATES} - {"XI"}


def is_reverse_charged(settings: Facts, country: str, tax_id: str) -> bool:
    """Returns whether the store uses reverse charge and the buyer has a valid VAT number of another EU
    country.
    """
    if not settings["reverse_charge"] or country == settings["country"] or country not in _EU_COUNTRIES:
        return False
    rules = get_cc_module(country, "vat")
    return bool(rules and rules.is_valid(tax_id.replace(" ", "")))
