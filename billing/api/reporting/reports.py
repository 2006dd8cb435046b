"""The Store API's routes for the revenue, tax and receivables reports."""

import msgspec
from msgspec import UNSET, UnsetType

from billing.api.reporting.exports import Range, Zoned
from billing.bill import Treatment
from billing.reports.monthly_revenue import MonthlyRevenue, RevenueSplit, revenue_by_month
from billing.reports.receivables import receivables_by_age
from billing.reports.taxes import TaxTotal, tax_by_place
from catalog.foundation.formats.times import read_bound
from catalog.numbers import decimal_text
from catalog.stores.api.endpoints import endpoint
from catalog.stores.api.store_api import StoreApiView
from catalog.stores.api.types import CamelAnswer
from catalog.stores.tokens import Scope


class RevenueQuery(Range):
    by: RevenueSplit | None = None
    """Splits each month by product or by meter."""


class AsOf(Zoned):
    """The query of a report that shows one moment."""

    end: str | None = msgspec.field(name="to", default=None)
    """The report shows what was owed just before this time or date, or at the end of this month. By default
    it shows what is owed now.
    """


class MonthAnswer(CamelAnswer):
    """One month's revenue in one currency, before tax and net of credit notes."""

    month: str
    """The month, such as `2027-03`."""
    currency: str
    invoiced: int
    """What the invoices and credit notes dated in the month come to, in minor units."""
    earned: int
    """What was earned in the month, in minor units. Each line is spread evenly over the time that
    it is for.
    """
    deferred: int
    """What had been invoiced but not yet earned at the month's end, in minor units."""
    product_id: str | UnsetType | None = UNSET
    """The product, present only with `by=product`. It is null for revenue that has none."""
    meter_id: str | UnsetType | None = UNSET
    """The meter, present only with `by=meter`. It is null for revenue that has none, such as fees."""
    name: str | UnsetType | None = UNSET
    """The name of that product or meter, present only with `by`."""


class RevenueReport(CamelAnswer):
    items: list[MonthAnswer]


class TaxedAnswer(CamelAnswer):
    """The sales for one currency, country, rate and treatment, net of credit notes."""

    currency: str
    country: str | None
    """The buyers' country, or null for buyers who gave none."""
    rate: str
    """The tax rate, as a fraction in a string: "0.19" is 19%."""
    treatment: Treatment
    """Why these sales have tax or have none."""
    net: int
    """The sales before tax, in minor units."""
    tax: int
    """The tax on them, in minor units."""


class TaxReport(CamelAnswer):
    items: list[TaxedAnswer]


class OwedAnswer(CamelAnswer):
    """What is owed in one currency and of one age."""

    currency: str
    age: str
    """`NOT_DUE`, or the days overdue: `0-30`, `31-60`, `61-90` or `OVER_90`."""
    invoices: int
    """How many invoices it is owed on."""
    amount: int
    """The amount owed, in minor units."""


class ReceivablesReport(CamelAnswer):
    items: list[OwedAnswer]


def _present(row: MonthlyRevenue, by: RevenueSplit | None) -> MonthAnswer:
    fields = row._asdict()
    product_or_meter = fields.pop("of")
    if by:
        fields[f"{by}_id"] = product_or_meter.public_id if product_or_meter else None
        fields["name"] = str(product_or_meter) if product_or_meter else None
    return MonthAnswer(**fields)


def _present_tax(row: TaxTotal) -> TaxedAnswer:
    return TaxedAnswer(
        currency=row.currency,
        country=row.country or None,
        rate=decimal_text(row.rate),
        treatment=row.treatment,
        net=row.net,
        tax=row.tax,
    )


class Revenue(StoreApiView):
    @endpoint(Scope.ORDERS_READ)
    def get(self, query: RevenueQuery) -> RevenueReport:
        """Report revenue by month

        Amounts are before tax, and net of credit notes. Every month that the range touches is reported whole.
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
