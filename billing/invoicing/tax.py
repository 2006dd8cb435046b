"""Keeps a store's tax rates, and decides which rate or exemption applies to a buyer."""

from decimal import Decimal
from typing import NamedTuple

from django.db import transaction
from msgspec.structs import replace

from billing.bill import BillSettings, Treatment
from billing.models import TaxRate
from catalog.foundation.changes import apply_changes
from catalog.foundation.database.prepared_querysets import Prepared, placeholder
from catalog.foundation.formats.places import country_code, region_code
from catalog.foundation.formats.vat import vat_number
from catalog.foundation.refusals import Invalid, NotFound
from catalog.numbers import exact_decimal
from catalog.stores.dated_terms import Kind, record_store_terms
from catalog.stores.models import Store
from subscriptions.models import Customer, Subscription
from subscriptions.parties import Address

_RATES = Prepared(
    lambda: TaxRate.objects.filter(
        store=placeholder("store"), country=placeholder("country", "text")
    ).values_list("region", "rate")
)


@transaction.atomic
def set_tax_rate(store: Store, country: str, region: str, rate: Decimal) -> TaxRate:
    """Creates or changes the rate for a region, or for the whole country if `region` is empty."""
    country = country_code(country)
    if not 0 <= exact_decimal(rate, "rate") <= 1:
        raise Invalid('must be a fraction from 0 to 1, such as "0.19" for 19%', "rate")
    region = region_code(country, region)
    row, _ = TaxRate.objects.select_for_update().get_or_create(
        store=store, country=country, region=region, defaults={"rate": rate}
    )
    if apply_changes(row, {"rate": rate}):
        row.save()
    record_store_terms(store, Kind.TAX, row.pk, {"place": [country, region], "rate": rate})
    return row


@transaction.atomic
def remove_tax_rate(store: Store, country: str, region: str) -> None:
    rows = store.tax_rates.filter(country=country.upper(), region=region_code(country.upper(), region))
    if (row := rows.select_for_update().first()) is None:
        raise NotFound("there is no tax rate for that place")
    record_store_terms(store, Kind.TAX, row.pk, None)
    row.delete()


def tax_rate_for(store_id: int, address: Address) -> Decimal:
    """Returns the rate of the address's region if it has one, else the rate of its country, else 0."""
    if not address.country:
        return Decimal(0)
    country = address.country.upper()
    by_region = dict(_RATES.rows(store=store_id, country=country))
    # Most countries have no regional rate, and then ISO's long list of regions need not be loaded.
    region = region_code(country, address.region) if any(by_region) else ""
    return Decimal(by_region.get(region, by_region.get("", 0)))


class Tax(NamedTuple):
    """The tax that applies to a buyer."""

    rate: Decimal
    # EXEMPT or REVERSE_CHARGE if the buyer pays no tax, whatever the rate of their place.
    relief: Treatment | None = None
    # The reason for an exemption, which the invoice prints.
    reason: str = ""

    def applied_to(self, terms: BillSettings) -> BillSettings:
        return replace(terms, tax_rate=self.rate, relief=self.relief, relief_reason=self.reason)


def tax_for_buyer(store: Store, address: Address, tax_id: str, customer: Customer | None) -> Tax:
    """Returns the buyer's tax: an exemption if they have one, else reverse charge, else their place's rate.

    Reverse charge applies if the store has turned it on, and the buyer has a VAT number of another EU
    country. `customer` is None if the buyer is not known to be a customer, and then no exemption applies.
    """
    if customer and customer.tax_exempt:
        return Tax(Decimal(0), Treatment.EXEMPT, customer.tax_exempt_reason)
    country = address.country.upper()
    if store.reverse_charge and country != store.country and vat_number(tax_id, country):
        return Tax(Decimal(0), Treatment.REVERSE_CHARGE)
    return Tax(tax_rate_for(store.pk, address))


def tax_for_subscription(subscription: Subscription) -> Tax:
    """Returns the tax for the subscription's buyer.

    A buyer whose email is unverified does not get the customer's exemption.
    """
    buyer = subscription.buyer
    customer = None if subscription.unproved else subscription.customer
    return tax_for_buyer(subscription.store, buyer.address, buyer.tax_id, customer)
