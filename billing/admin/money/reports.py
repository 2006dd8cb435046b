"""The admin pages for the revenue, tax and receivables reports, and for closing a month."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, replace
from datetime import date, datetime, time, tzinfo
from typing import Any
from urllib.parse import urlencode
from zoneinfo import ZoneInfo

from dateutil.relativedelta import relativedelta
from django import forms
from django.http import Http404, HttpRequest, HttpResponseBase
from django.urls import reverse

from billing.admin.tables import charts_panel
from billing.models import Difference, Mismatch
from billing.reports.charts import Chart, bar_chart
from billing.reports.csv_rows import receivable_rows, revenue_rows, tax_rows
from billing.reports.exports import Rows, as_csv, csv_response
from billing.reports.monthly_revenue import RevenueSplit, revenue_by_month
from billing.reports.receivables import receivables_by_age
from billing.reports.taxes import tax_by_place
from catalog.currencies import money
from catalog.foundation.refusals import Refusal
from catalog.numbers import decimal_text
from catalog.stores.admin.access import chosen_store, write_audit_entry
from catalog.stores.admin.actions import render_admin_page
from catalog.stores.admin.display import Notice, Panel, Table, anchor, url_of
from catalog.stores.admin.forms import ActionForm, TimeZoneField, show_refusal
from catalog.stores.models import Store

MONTHS_OFFERED = 36
# The exports that the "Close a month" page offers, each with its description.
MONTH_FILES = {
    "journal": "Every entry, by double entry",
    "invoices": "Each invoice, with its buyer and its tax",
    "credit-notes": "Each refund and correction",
    "payments": "Money in and out, to match with the bank",
}
AGE_LABELS = {"NOT_DUE": "Not yet due", "OVER_90": "Over 90 days"}


def _date_field(label: str, help_text: str) -> forms.DateField:
    return forms.DateField(
        label=label, required=False, help_text=help_text, widget=forms.TextInput({"type": "date"})
    )


class TimeZoneForm(ActionForm):
    """The base of the report forms. Each date is cleaned to its midnight in the chosen time zone."""

    field_order = ["start", "to"]
    zone = TimeZoneField(label="Time zone", required=False)

    def clean(self) -> dict[str, Any]:
        given = self.cleaned_data
        zone = given["zone"] = ZoneInfo(given.get("zone") or "UTC")
        return {
            name: datetime.combine(value, time(), zone) if isinstance(value, date) else value
            for name, value in given.items()
        }


class DateRangeForm(TimeZoneForm):
    start = _date_field("From", "Included.")
    to = _date_field("To", "Excluded.")


class RevenueForm(DateRangeForm):
    by = forms.ChoiceField(
        label="Split by",
        required=False,
        choices=[("", "Nothing"), ("product", "Product"), ("meter", "Meter")],
    )


class AsOfForm(TimeZoneForm):
    to = _date_field("As of the start of", "Empty means now.")


@dataclass(frozen=True)
class ReportOutput:
    """One report in its three forms: rows for a CSV file, charts, and a table for the page."""

    csv: Rows
    charts: list[Chart]
    table: Table


def _charts_by_currency(caption: str, values: Iterable[tuple[str, str, int]]) -> list[Chart]:
    """Returns a bar chart for each currency. `values` are (currency, bar's label, amount)."""
    sums: dict[str, Counter[str]] = defaultdict(Counter)
    for currency, label, amount in values:
        sums[currency][label] += amount
    return [
        bar_chart(currency, caption, list(amounts.items()), currency=currency)
        for currency, amounts in sorted(sums.items())
    ]


def _revenue(
    store: Store, start: datetime | None, to: datetime | None, by: RevenueSplit | None, zone: tzinfo
) -> ReportOutput:
    months = revenue_by_month(store, start, to, by or None, zone)
    columns = ["Month", "Invoiced", "Earned", "Deferred"]
    if by:
        columns.insert(1, by.capitalize())
    rows = []
    for row in months:
        cells: list[object] = [row.month]
        if by:
            cells.append(row.of or "—")
        cells += [money(amount, row.currency) for amount in (row.invoiced, row.earned, row.deferred)]
        rows.append(cells)
    charts = _charts_by_currency(
        "Earned per month", ((row.currency, row.month, row.earned) for row in months)
    )
    return ReportOutput(
        revenue_rows(months, by), charts, Table("Before tax, and net of credit notes", columns, rows)
    )


def _tax(store: Store, start: datetime | None, to: datetime | None, zone: tzinfo) -> ReportOutput:
    taxed = tax_by_place(store, start, to)
    rows = [
        [
            row.country or "—",
            f"{decimal_text(row.rate * 100)}%",
            row.treatment.replace("_", " ").capitalize(),
            money(row.net, row.currency),
            money(row.tax, row.currency),
        ]
        for row in taxed
    ]
    charts = _charts_by_currency(
        "Tax per country", ((row.currency, row.country or "None", row.tax) for row in taxed)
    )
    columns = ["Country", "Rate", "Treatment", "Before tax", "Tax"]
    return ReportOutput(tax_rows(taxed), charts, Table("Net of credit notes", columns, rows))


def _receivables(store: Store, to: datetime | None, zone: tzinfo) -> ReportOutput:
    owed = receivables_by_age(store, to)
    labelled = [(AGE_LABELS.get(row.age, f"{row.age} days".replace("-", " to ")), row) for row in owed]
    rows = [[age, row.invoices, money(row.amount, row.currency)] for age, row in labelled]
    charts = _charts_by_currency(
        "Owed, by time overdue", ((row.currency, age, row.amount) for age, row in labelled)
    )
    table = Table(
        "Without uncollectible invoices", ["Overdue", "Invoices", "Amount"], rows, "Nothing is owed."
    )
    return ReportOutput(receivable_rows(owed), charts, table)


# Each report's form, and the function that builds the report from the store and that form's cleaned data.
REPORTS: dict[str, tuple[type[ActionForm], Any]] = {
    "revenue": (RevenueForm, _revenue),
    "tax": (DateRangeForm, _tax),
    "receivables": (AsOfForm, _receivables),
}


class MonthForm(TimeZoneForm):
    field_order = ["start"]
    start = forms.TypedChoiceField(label="Month", coerce=date.fromisoformat)


def _month_panels(store: Store, start: datetime, zone: tzinfo) -> list[Panel]:
    """Returns the panels of "Close a month": any warnings, the files to download, and the three reports."""
    end = start + relativedelta(months=1)
    query = urlencode({"start": start.date(), "to": end.date(), "zone": zone})
    files = [
        (
            anchor(
                f"{url_of(store, 'export')}?what={name}&major=on&{query}", name.replace("-", " ").capitalize()
            ),
            what,
        )
        for name, what in MONTH_FILES.items()
    ]
    files += [
        (
            anchor(f"{reverse('admin:stores_store_report', args=[name])}?csv=1&{query}", name.capitalize()),
            "The table below",
        )
        for name in REPORTS
    ]
    warnings = {
        "The month has not ended, so its figures will still change.": store.now() < end,
        "The auditor has found differences. See Audit differences first.": Difference.objects.filter(
            store=store, accepted=False
        ).exists(),
        "There are mismatches with Stripe. See Stripe mismatches first.": Mismatch.objects.filter(
            store=store, accepted=False
        ).exists(),
    }
    tables = {
        "Revenue": _revenue(store, start, end, None, zone),
        "Tax": _tax(store, start, end, zone),
        "Receivables at its end": _receivables(store, min(end, store.now()), zone),
    }
    return [
        *(Notice(message) for message, applies in warnings.items() if applies),
        Table("Files for the accountant", ["CSV", "What it holds"], files),
        *(replace(each.table, title=f"{name}: {each.table.title.lower()}") for name, each in tables.items()),
    ]


def _month_page(request: HttpRequest, store: Store) -> HttpResponseBase:
    months = [
        store.now().date().replace(day=1) - relativedelta(months=back) for back in range(MONTHS_OFFERED)
    ]
    form = MonthForm({"start": months[1].isoformat(), "zone": "UTC"} | request.GET.dict())
    form.fields["start"].choices = [(each.isoformat(), f"{each:%B %Y}") for each in months]  # type: ignore[attr-defined]
    panels = _month_panels(store, **form.cleaned_data) if form.is_valid() else []
    return render_admin_page(request, "Close a month", "admin/report.html", form=form, panels=panels)


def report_page(request: HttpRequest, name: str) -> HttpResponseBase:
    """Serves the named report for the chosen store, as a page or, with `?csv`, as a file."""
    if name not in (*REPORTS, "month") or (store := chosen_store(request)) is None:
        raise Http404
    if name == "month":
        return _month_page(request, store)
    form_class, build_report = REPORTS[name]
    form = form_class(request.GET)
    panels: list[Panel] = []
    try:
        if form.is_valid():
            report = build_report(store, **form.cleaned_data)
            if "csv" in request.GET:
                write_audit_entry(request, store.pk, f"exported the {name} report", store)
                return csv_response(name, as_csv(report.csv, major=True))
            if report.charts:
                panels.append(charts_panel(str(store), report.charts, wide=True))
            panels.append(report.table)
    except Refusal as refusal:
        show_refusal(form, refusal)
    context = {"form": form, "panels": panels, "exports": url_of(store, "export")}
    return render_admin_page(request, name.capitalize(), "admin/report.html", **context)
