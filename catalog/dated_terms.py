"""Records products and prices in the dated terms, from which the auditor works out past bills again.

Only the fields that affect a bill are recorded. A meter has no dated terms of its own: its fields are
recorded with each of its prices.
"""

from typing import Any

from catalog.foundation.formats.times import EARLIEST
from catalog.models import CatalogEntry, Meter, Price, Product
from catalog.stores.dated_terms import Kind, record_store_terms

_PRICE_FIELDS = (
    "product_id",
    "meter_id",
    "currency",
    "interval",
    "late_events",
    "rebill_hours",
    "filter_field",
    "filter_value",
)
_TARIFF_FIELDS = ("model", "unit_amount", "unit_quantity", "included_units", "rounding", "flat_fee_at_zero")
_METER_FIELDS = ("event_name", "aggregation", "carries_over", "dimension_key", "filters")


def _rate_facts(price: Price) -> dict[str, Any]:
    tariff = {name: getattr(price, name) for name in _TARIFF_FIELDS} | {"tiers": price.tier_table}
    return {"tariff": tariff, "dimension_table": price.dimension_table}


def _price_facts(price: Price) -> dict[str, Any]:
    facts = {name: getattr(price, name) for name in _PRICE_FIELDS} | _rate_facts(price)
    change_times = [each.until for each in price.former] + [each.effective_at for each in price.pending]
    if change_times:
        # Each pair is a time, and the rates for periods that start from then until the next pair's time.
        facts["by_start"] = [[at, _rate_facts(price.as_of(at))] for at in (EARLIEST, *change_times)]
    return facts | {name: getattr(price.meter, name, "") for name in _METER_FIELDS}


def record_entry_terms(entry: CatalogEntry) -> None:
    """Records a version of a product's or a price's terms, or of the terms of each of a meter's prices.

    For a plan or a coupon it records nothing.
    """
    if isinstance(entry, Product):
        record_store_terms(
            entry.store,
            Kind.PRODUCT,
            entry.pk,
            {"base_amount": entry.base_amount, "inclusive": entry.tax_inclusive},
        )
    elif isinstance(entry, Price):
        record_store_terms(entry.store, Kind.PRICE, entry.pk, _price_facts(entry))
    elif isinstance(entry, Meter):
        for price in entry.prices.all():
            record_store_terms(entry.store, Kind.PRICE, price.pk, _price_facts(price))


def record_price_removal(price: Price) -> None:
    """Records in the dated terms that a price has been deleted."""
    record_store_terms(price.store, Kind.PRICE, price.pk, None)
