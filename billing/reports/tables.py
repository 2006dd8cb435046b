"""Turns the revenue, tax and receivables reports into rows for a CSV file, with the headings first."""

from billing.reports.earnings import Month, Split
from billing.reports.exports import Rows
from billing.reports.receivables import Owed
from billing.reports.taxes import Taxed


def revenue_rows(months: list[Month], by: Split | None) -> Rows:
    """Yields the revenue report. A split report adds the id and the name of the product or meter."""
    headings = Month._fields[:-1]
    yield (*headings, f"{by}_id", by) if by else headings
    for *figures, split_by in months:
        if by:
            yield (*figures, getattr(split_by, "public_id", None), split_by)
        else:
            yield tuple(figures)


def tax_rows(taxed: list[Taxed]) -> Rows:
    return iter([Taxed._fields, *taxed])


def receivable_rows(owed: list[Owed]) -> Rows:
    return iter([Owed._fields, *owed])
