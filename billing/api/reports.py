from typing import Annotated

import msgspec
from msgspec import UNSET, Meta, UnsetType

from billing.api.exports import Range, Zoned
from billing.bill import Treatment
from billing.reports.earnings import Month, Split, revenue_by_month
from billing.reports.receivables import receivables_by_age
from billing.reports.taxes import Taxed, tax_by_place
from catalog.foundation.times import read_bound
from catalog.numbers import plain
from catalog.stores.api.endpoints import endpoint
from catalog.stores.api.store_api import StoreApiView
from catalog.stores.api.types import CamelAnswer
from catalog.stores.tokens import Scope


class RevenueQuery(Range):
    by: Split | None = None


class AsOf(Zoned):
    end: Annotated[str, Meta(description="As it stood just before this. Now by default.")] | None = (
        msgspec.field(name="to", default=None)
    )


class MonthAnswer(CamelAnswer):
    month: str
    currency: str
    invoiced: int
    earned: int
    deferred: int
    product_id: str | UnsetType | None = UNSET
    meter_id: str | UnsetType | None = UNSET
    name: str | UnsetType | None = UNSET


class RevenueReport(CamelAnswer):
    items: list[MonthAnswer]


class TaxedAnswer(CamelAnswer):
    currency: str
    country: str | None
    rate: str
    treatment: Treatment
    net: int
    tax: int


class TaxReport(CamelAnswer):
    items: list[TaxedAnswer]


class OwedAnswer(CamelAnswer):
    currency: str
    age: Annotated[str, Meta(description="`NOT_DUE`, or days overdue: `0-30`, `31-60`, `61-90`, `OVER_90`.")]
    invoices: int
    amount: int


class ReceivablesReport(CamelAnswer):
    items: list[OwedAnswer]


def _present(row: Month, by: Split | None) -> MonthAnswer:
    fields = row._asdict()
    of = fields.pop("of")
    split = {f"{by}_id": of and of.public_id, "name": of and str(of)} if by else {}
    return MonthAnswer(**fields, **split)


def _present_tax(row: Taxed) -> TaxedAnswer:
    return TaxedAnswer(
        currency=row.currency,
        country=row.country or None,
        rate=plain(row.rate),
        treatment=row.treatment,
        net=row.net,
        tax=row.tax,
    )


class Revenue(StoreApiView):
    @endpoint(Scope.ORDERS_READ)
    def get(self, query: RevenueQuery) -> RevenueReport:
        """Report revenue by month

        Before tax, and net of credit notes. It has the whole months that the range touches.
        """
        months = revenue_by_month(self.store, *query.bounds, query.by, query.zone)
        return RevenueReport(items=[_present(row, query.by) for row in months])


class Tax(StoreApiView):
    @endpoint(Scope.ORDERS_READ)
    def get(self, query: Range) -> TaxReport:
        """Report tax by country, rate and treatment, net of credit notes"""
        return TaxReport(items=[_present_tax(row) for row in tax_by_place(self.store, *query.bounds)])


class Receivables(StoreApiView):
    @endpoint(Scope.ORDERS_READ)
    def get(self, query: AsOf) -> ReceivablesReport:
        """Report what is owed, by age"""
        owed = receivables_by_age(self.store, read_bound(query.end, "to", query.zone))
        return ReceivablesReport(items=[OwedAnswer(**row._asdict()) for row in owed])
