from decimal import Decimal
from typing import Annotated

from billing.invoicing.tax import remove_tax_rate, set_tax_rate
from billing.models import TaxRate
from catalog.numbers import plain
from catalog.stores.api.endpoints import endpoint
from catalog.stores.api.store_api import Deleted, Page, PageQuery, StoreApiView, paginate
from catalog.stores.api.types import CamelAnswer, CamelBody, Exact, Query, text
from catalog.stores.tokens import Scope

Region = Annotated[str, text(128)]


class NewTaxRate(CamelBody):
    rate: Exact
    region: Region | None = None


class RegionQuery(Query):
    region: Region = ""


class TaxRateAnswer(CamelAnswer):
    country: str
    region: str | None
    rate: str


def present_tax_rate(rate: TaxRate) -> TaxRateAnswer:
    return TaxRateAnswer(country=rate.country, region=rate.region or None, rate=plain(rate.rate))


class TaxRates(StoreApiView):
    @endpoint(Scope.STORE_READ)
    def get(self, query: PageQuery) -> Page[TaxRateAnswer]:
        """List tax rates"""
        return paginate(self.store.tax_rates.all(), query, present_tax_rate)


class CountryTaxRate(StoreApiView):
    @endpoint(Scope.STORE_WRITE)
    def put(self, country: str, body: NewTaxRate) -> TaxRateAnswer:
        """Set the tax rate of a country, or of a region in it

        The rate is a fraction: "0.19" is 19%.
        """
        return present_tax_rate(set_tax_rate(self.store, country, body.region or "", Decimal(body.rate)))

    @endpoint(Scope.STORE_WRITE)
    def delete(self, country: str, query: RegionQuery) -> Deleted:
        """Remove a tax rate"""
        remove_tax_rate(self.store, country, query.region)
        return Deleted()
