"""Validates EU VAT numbers, by their form and check digits only."""

MEMBER_STATES = frozenset(
    "AT BE BG CY CZ DE DK EE ES FI FR GR HR HU IE IT LT LU LV MT NL PL PT RO SE SI SK".split()  # noqa: SIM905
)


def vat_number(tax_id: str, country: str) -> str | None:
    """Returns the id with its country's prefix and no spaces, or None if it is no VAT number of that EU
    state.
    """
    from stdnum.eu import vat  # Slow to load, and most commands check no number.

    if country not in MEMBER_STATES:
        return None
    prefix = "EL" if country == "GR" else country
    written = "".join(tax_id.upper().split())
    number = written.removeprefix(prefix if written.startswith(prefix) else country)
    return str(vat.compact(prefix + number)) if vat.is_valid(prefix + number) else None
