from decimal import Decimal

from django.db import transaction

from billing.models import TaxRate
from catalog.numbers import exact_decimal
from catalog.stores.models import Store
from catalog.stores.refusals import Invalid, NotFound
from subscriptions.parties import Address


@transaction.atomic
def set_tax_rate(store: Store, country: str, region: str, rate: Decimal) -> TaxRate:
    if not (len(country) == 2 and country.isascii() and country.isalpha()):
        raise Invalid("must be two letters, such as DE", "country")
    if not 0 <= exact_decimal(rate, "rate") <= 1:
        raise Invalid('must be a fraction from 0 to 1, such as "0.19" for 19%', "rate")
    rates = store.tax_rates.filter(region__iexact=region.strip())
    fields = {"region": region.strip(), "rate": rate}
    return rates.update_or_create(store=store, country=country.upper(), defaults=fields)[0]


def remove_tax_rate(store: Store, country: str, region: str) -> None:
    removed, _ = store.tax_rates.filter(country=country.upper(), region__iexact=region.strip()).delete()
    if not removed:
        raise NotFound("there is no tax rate for that place")


def tax_rate_for(store_id: int, address: Address) -> Decimal:
    """The region's rate, else the country's, else none."""
    if not address.country:
        return Decimal(0)
    rates = TaxRate.objects.filter(store_id=store_id, country=address.country.upper())
    by_region = {region.upper(): rate for region, rate in rates.values_list("region", "rate")}
    return by_region.get(address.region.strip().upper(), by_region.get("", Decimal(0)))
