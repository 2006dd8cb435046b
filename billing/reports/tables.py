"""The reports as rows under headings, for CSV."""

from billing.reports.earnings import Month, Split
from billing.reports.exports import Rows
from billing.reports.receivables import Owed
from billing.reports.taxes import Taxed


def revenue_rows(months: list[Month], by: Split | None) -> Rows:
    yield (*Month._fields[:-1], *((f"{by}_id", by) if by else ()))
    for *figures, of in months:
        yield (*figures, *((getattr(of, "public_id", None), of) if by else ()))


def tax_rows(taxed: list[Taxed]) -> Rows:
    return iter([Taxed._fields, *taxed])


def receivable_rows(owed: list[Owed]) -> Rows:
    return iter([Owed._fields, *owed])
