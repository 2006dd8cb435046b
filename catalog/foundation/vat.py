"""EU VAT numbers. Only their form and check digits are looked at."""

from stdnum.eu import vat

MEMBER_STATES = frozenset(
    "AT BE BG CY CZ DE DK EE ES FI FR GR HR HU IE IT LT LU LV MT NL PL PT RO SE SI SK".split()  # noqa: SIM905
)


def vat_number(tax_id: str, country: str) -> str | None:
    """The id with its country's prefix and no spaces, if it is a VAT number of that member state."""
    if country not in MEMBER_STATES:
        return None
    prefix, written = "EL" if country == "GR" else country, "".join(tax_id.upper().split())
    number = written.removeprefix(prefix if written.startswith(prefix) else country)
    return str(vat.compact(prefix + number)) if vat.is_valid(prefix + number) else None
