"""Panels that several pages show."""

from collections.abc import Sequence
from typing import Any

from django.db.models import OuterRef, QuerySet, Subquery, Sum

from billing.bill import Bill
from billing.invoicing.quotes import Projection
from billing.models import Attempt, CreditNote, Invoice, Refund
from billing.notices.statement import covered, tables
from billing.reports.charts import Chart
from catalog.currencies import money
from catalog.stores.admin.display import Panel, Shown, Table, anchor, badge, link, list_url, when

LATEST = 12


def bill_panel(title: str, source: Invoice | Projection | Bill) -> Panel:
    return Shown(title, "admin/panels/bill.html", tables(source))


def charts_panel(title: str, charts: Sequence[Chart], *, wide: bool = False, more: str = "") -> Panel:
    return Shown(title, "admin/panels/charts.html", charts, wide, more)


def with_refunded(invoices: QuerySet[Invoice]) -> QuerySet[Any]:
    notes = CreditNote.objects.filter(invoice=OuterRef("pk"), refund__status=Refund.Status.COMPLETED)
    return invoices.annotate(
        refunded=Subquery(notes.values("invoice").annotate(sum=Sum("amount")).values("sum"))
    )


def refunded(invoice: Any) -> str:
    """Of one of `with_refunded`."""
    return money(invoice.refunded, invoice.currency) if invoice.refunded else ""


def invoices_table(invoices: QuerySet[Invoice], **all_of: object) -> Panel:
    rows = [
        (
            link(i),
            i.get_kind_display(),
            covered(i),
            badge(i.status),
            money(i.total, i.currency),
            refunded(i),
        )
        for i in with_refunded(invoices).order_by("-pk")[:LATEST]
    ]
    return Table(
        "Invoices",
        ["Invoice", "Kind", "Period", "Status", "Total", "Refunded"],
        rows,
        more=anchor(list_url("billing_invoice", **all_of), "All"),
    )


def attempts_table(attempts: QuerySet[Attempt]) -> Panel:
    rows = [
        (
            link(a, when(a.created_at)),
            link(a.invoice),
            badge(a.status, a.get_status_display()),
            a.message,
            money(a.amount, a.currency),
        )
        for a in attempts.select_related("invoice").order_by("-pk")[:LATEST]
    ]
    return Table("Payment attempts", ["When", "Invoice", "Result", "Note", "Amount"], rows)
