"""The Store API's routes for tax rates."""

from decimal import Decimal
from typing import Annotated

from billing.invoicing.tax import remove_tax_rate, set_tax_rate
from billing.models import TaxRate
from catalog.numbers import decimal_text
from catalog.stores.api.endpoints import endpoint
from catalog.stores.api.store_api import Deleted, Page, PageQuery, StoreApiView, paginate
from catalog.stores.api.types import CamelAnswer, CamelBody, Exact, Query, text
from catalog.stores.tokens import Scope

Region = Annotated[str, text(128)]


class NewTaxRate(CamelBody):
    rate: Exact
    """The rate, as a fraction from 0 to 1: "0.19" is 19%."""
    region: Region | None = None
    """A state or region, by its ISO code or name, whose buyers pay this rate instead of the country's.
    Without it, the rate is the whole country's.
    """


class RegionQuery(Query):
    region: Region = ""
    """The region whose rate to remove. Without it, the country's own rate is removed."""


class TaxRateAnswer(CamelAnswer):
    country: str
    """The ISO 3166 country code."""
    region: str | None
    """The state or region, or null for the whole country."""
    rate: str
    """The rate, as a fraction in a string: "0.19" is 19%."""


def present_tax_rate(rate: TaxRate) -> TaxRateAnswer:
    return TaxRateAnswer(country=rate.country, region=rate.region or None, rate=decimal_text(rate.rate))


class TaxRates(StoreApiView):
    @endpoint(Scope.STORE_READ)
    def get(self, query: PageQuery) -> Page[TaxRateAnswer]:
        """List tax rates"""
        return paginate(self.store.tax_rates.all(), query, present_tax_rate)


class CountryTaxRate(StoreApiView):
    @endpoint(Scope.STORE_WRITE)
    def put(self, country: str, body: NewTaxRate) -> TaxRateAnswer:
        """Set the tax rate of a country, or of a region in it

        The path takes an ISO 3166 country code, such as `DE`. Invoices that have been issued keep their tax.
        """
        return present_tax_rate(set_tax_rate(self.store, country, body.region or "", Decimal(body.rate)))

    @endpoint(Scope.STORE_WRITE)
    def delete(self, country: str, query: RegionQuery) -> Deleted:
        """Remove a tax rate"""
        remove_tax_rate(self.store, country, query.region)
        return Deleted()
