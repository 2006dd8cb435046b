"""The pages of the revenue, tax and receivables reports."""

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
from billing.reports.earnings import Split, revenue_by_month
from billing.reports.exports import Rows, as_csv, csv_response
from billing.reports.receivables import receivables_by_age
from billing.reports.tables import receivable_rows, revenue_rows, tax_rows
from billing.reports.taxes import tax_by_place
from catalog.currencies import money
from catalog.foundation.refusals import Refusal
from catalog.numbers import plain
from catalog.stores.admin.access import audit, chosen_store
from catalog.stores.admin.acts import page
from catalog.stores.admin.display import Notice, Panel, Table, anchor, url_of
from catalog.stores.admin.forms import ActForm, ZoneField, show_refusal
from catalog.stores.models import Store

MONTHS_OFFERED = 36
MONTH_FILES = {
    "journal": "Every entry, by double entry",
    "invoices": "Each invoice, with its buyer and its tax",
    "credit-notes": "Each refund and correction",
    "payments": "Money in and out, to match with the bank",
}
AGES = {"NOT_DUE": "Not yet due", "OVER_90": "Over 90 days"}


def _day(label: str, help_text: str) -> forms.DateField:
    return forms.DateField(
        label=label, required=False, help_text=help_text, widget=forms.TextInput({"type": "date"})
    )


class ZonedForm(ActForm):
    """Its dates come out as their midnights in the chosen zone."""

    field_order = ["start", "to"]
    zone = ZoneField(label="Time zone", required=False)

    def clean(self) -> dict[str, Any]:
        given = self.cleaned_data
        zone = given["zone"] = ZoneInfo(given.get("zone") or "UTC")
        return {
            name: datetime.combine(value, time(), zone) if isinstance(value, date) else value
            for name, value in given.items()
        }


class RangeForm(ZonedForm):
    start = _day("From", "Included.")
    to = _day("To", "Excluded.")


class RevenueForm(RangeForm):
    by = forms.ChoiceField(
        label="Split by",
        required=False,
        choices=[("", "Nothing"), ("product", "Product"), ("meter", "Meter")],
    )


class AsOfForm(ZonedForm):
    to = _day("As of the start of", "Empty means now.")


@dataclass(frozen=True)
class Worked:
    csv: Rows
    charts: list[Chart]
    table: Table


def _charts(caption: str, values: Iterable[tuple[str, str, int]]) -> list[Chart]:
    """One for each currency, from amounts by currency and label."""
    sums: dict[str, Counter[str]] = defaultdict(Counter)
    for currency, label, amount in values:
        sums[currency][label] += amount
    return [
        bar_chart(currency, caption, list(amounts.items()), currency=currency)
        for currency, amounts in sorted(sums.items())
    ]


def _revenue(
    store: Store, start: datetime | None, to: datetime | None, by: Split | None, zone: tzinfo
) -> Worked:
    months = revenue_by_month(store, start, to, by or None, zone)
    columns = ["Month", *([by.capitalize()] if by else []), "Invoiced", "Earned", "Deferred"]
    rows = [
        [row.month, *([row.of or "—"] if by else []), *(money(amount, row.currency) for amount in row[2:5])]
        for row in months
    ]
    charts = _charts("Earned per month", ((row.currency, row.month, row.earned) for row in months))
    return Worked(
        revenue_rows(months, by), charts, Table("Before tax, and net of credit notes", columns, rows)
    )


def _tax(store: Store, start: datetime | None, to: datetime | None, zone: tzinfo) -> Worked:
    taxed = tax_by_place(store, start, to)
    rows = [
        [
            row.country or "—",
            f"{plain(row.rate * 100)}%",
            row.treatment.replace("_", " ").capitalize(),
            money(row.net, row.currency),
            money(row.tax, row.currency),
        ]
        for row in taxed
    ]
    charts = _charts("Tax per country", ((row.currency, row.country or "None", row.tax) for row in taxed))
    columns = ["Country", "Rate", "Treatment", "Before tax", "Tax"]
    return Worked(tax_rows(taxed), charts, Table("Net of credit notes", columns, rows))


def _receivables(store: Store, to: datetime | None, zone: tzinfo) -> Worked:
    owed = receivables_by_age(store, to)
    named = [(AGES.get(row.age, f"{row.age} days".replace("-", " to ")), row) for row in owed]
    rows = [[age, row.invoices, money(row.amount, row.currency)] for age, row in named]
    charts = _charts("Owed, by time overdue", ((row.currency, age, row.amount) for age, row in named))
    table = Table(
        "Without uncollectible invoices", ["Overdue", "Invoices", "Amount"], rows, "Nothing is owed."
    )
    return Worked(receivable_rows(owed), charts, table)


REPORTS: dict[str, tuple[type[ActForm], Any]] = {
    "revenue": (RevenueForm, _revenue),
    "tax": (RangeForm, _tax),
    "receivables": (AsOfForm, _receivables),
}


class MonthForm(ZonedForm):
    field_order = ["start"]
    start = forms.TypedChoiceField(label="Month", coerce=date.fromisoformat)


def _month_panels(store: Store, start: datetime, zone: tzinfo) -> list[Panel]:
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
    worries = {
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
        *(Notice(words) for words, true in worries.items() if true),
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
    return page(request, "Close a month", "admin/report.html", form=form, panels=panels)


def report_page(request: HttpRequest, name: str) -> HttpResponseBase:
    if name not in (*REPORTS, "month") or (store := chosen_store(request)) is None:
        raise Http404
    if name == "month":
        return _month_page(request, store)
    form_class, work_out = REPORTS[name]
    form, panels = form_class(request.GET), []
    try:
        if form.is_valid():
            worked = work_out(store, **form.cleaned_data)
            if "csv" in request.GET:
                audit(request, store.pk, f"exported the {name} report", store)
                return csv_response(name, as_csv(worked.csv, major=True))
            panels = [charts_panel(str(store), worked.charts, wide=True)] * bool(worked.charts) + [
                worked.table
            ]
    except Refusal as refusal:
        show_refusal(form, refusal)
    context = {"form": form, "panels": panels, "exports": url_of(store, "export")}
    return page(request, name.capitalize(), "admin/report.html", **context)
