"""Who pays no tax on account of where they and the store are."""

from stdnum.eu.vat import MEMBER_STATES
from stdnum.util import get_cc_module

from billing.verify.basics.arithmetic import Facts

# The library counts Northern Ireland, which is in the EU's VAT area for goods alone.
_UNION = {code.upper() for code in MEMBER_STATES} - {"XI"}


def is_reverse_charged(settings: Facts, country: str, tax_id: str) -> bool:
    if not settings["reverse_charge"] or country == settings["country"] or country not in _UNION:
        return False
    rules = get_cc_module(country, "vat")
    return bool(rules and rules.is_valid(tax_id.replace(" ", "")))
