"""What of the catalog a bill rests on, as dated terms."""

from typing import Any

from catalog.foundation.times import EARLIEST
from catalog.models import CatalogEntry, Meter, Price, Product
from catalog.stores.terms import Kind, date_store_terms

_OF_PRICE = (
    "product_id",
    "meter_id",
    "currency",
    "interval",
    "late_events",
    "rebill_hours",
    "filter_field",
    "filter_value",
)
_OF_TARIFF = ("model", "unit_amount", "unit_quantity", "included_units", "rounding", "flat_fee_at_zero")
_OF_METER = ("event_name", "aggregation", "carries_over", "dimension_key", "filters")


def _rate_facts(price: Price) -> dict[str, Any]:
    tariff = {name: getattr(price, name) for name in _OF_TARIFF} | {"tiers": price.tier_table}
    return {"tariff": tariff, "dimension_table": price.dimension_table}


def _price_facts(price: Price) -> dict[str, Any]:
    facts = {name: getattr(price, name) for name in _OF_PRICE} | _rate_facts(price)
    if turns := [*(each.until for each in price.former), *(each.effective_at for each in price.pending)]:
        facts["by_start"] = [[at, _rate_facts(price.as_of(at))] for at in (EARLIEST, *turns)]
    return facts | {name: getattr(price.meter, name, "") for name in _OF_METER}


def date_entry(entry: CatalogEntry) -> None:
    if isinstance(entry, Product):
        date_store_terms(
            entry.store,
            Kind.PRODUCT,
            entry.pk,
            {"base_amount": entry.base_amount, "inclusive": entry.tax_inclusive},
        )
    elif isinstance(entry, Price):
        date_store_terms(entry.store, Kind.PRICE, entry.pk, _price_facts(entry))
    elif isinstance(entry, Meter):
        for price in entry.prices.all():
            date_store_terms(entry.store, Kind.PRICE, price.pk, _price_facts(price))


def date_removal(price: Price) -> None:
    date_store_terms(price.store, Kind.PRICE, price.pk, None)
