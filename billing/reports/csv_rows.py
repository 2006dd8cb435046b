"""Turns the revenue, tax and receivables reports into rows for a CSV file, with the headings first."""

from billing.reports.exports import Rows
from billing.reports.monthly_revenue import MonthlyRevenue, RevenueSplit
from billing.reports.receivables import AgedReceivable
from billing.reports.taxes import TaxTotal


def revenue_rows(months: list[MonthlyRevenue], by: RevenueSplit | None) -> Rows:
    """Yields the revenue report. A split report adds the id and the name of the product or meter."""
    headings = MonthlyRevenue._fields[:-1]
    yield (*headings, f"{by}_id", by) if by else headings
    for *figures, split_by in months:
        if by:
            yield (*figures, getattr(split_by, "public_id", None), split_by)
        else:
            yield tuple(figures)


def tax_rows(taxed: list[TaxTotal]) -> Rows:
    return iter([TaxTotal._fields, *taxed])


def receivable_rows(owed: list[AgedReceivable]) -> Rows:
    return iter([AgedReceivable._fields, *owed])
