"""Panels that several admin pages share: a bill, charts, and the latest invoices and payment attempts."""

from collections.abc import Sequence
from typing import Any

from django.db.models import OuterRef, QuerySet, Subquery, Sum

from billing.bill import Bill
from billing.invoicing.quotes import Projection
from billing.models import Attempt, CreditNote, Invoice, Refund
from billing.notices.statement import bill_tables, format_invoice_period
from billing.reports.charts import Chart
from catalog.currencies import money
from catalog.stores.admin.display import (
    Panel,
    Table,
    TemplatePanel,
    anchor,
    badge,
    format_time,
    link,
    list_url,
)

MAX_TABLE_ROWS = 12


def bill_panel(title: str, source: Invoice | Projection | Bill) -> Panel:
    """Returns a panel with the lines and totals of an invoice, or of a bill that is not issued yet."""
    return TemplatePanel(title, "admin/panels/bill.html", bill_tables(source))


def charts_panel(title: str, charts: Sequence[Chart], *, wide: bool = False, more: str = "") -> Panel:
    return TemplatePanel(title, "admin/panels/charts.html", charts, wide, more)


def annotate_refunded(invoices: QuerySet[Invoice]) -> QuerySet[Any]:
    """Annotates each invoice with `refunded`, the sum of its completed refunds' credit notes, or None."""
    notes = CreditNote.objects.filter(invoice=OuterRef("pk"), refund__status=Refund.Status.COMPLETED)
    return invoices.annotate(
        refunded=Subquery(notes.values("invoice").annotate(sum=Sum("amount")).values("sum"))
    )


def refunded_text(invoice: Any) -> str:
    """Returns an invoice's refunded amount as text, or "" if nothing was refunded.

    The invoice must come from a queryset that went through `annotate_refunded`.
    """
    return money(invoice.refunded, invoice.currency) if invoice.refunded else ""


def invoices_table(invoices: QuerySet[Invoice], **all_of: object) -> Panel:
    """Returns a table of the latest invoices. `all_of` is the list filter behind its "All" link."""
    rows = [
        (
            link(invoice),
            invoice.get_kind_display(),
            format_invoice_period(invoice),
            badge(invoice.status),
            money(invoice.total, invoice.currency),
            refunded_text(invoice),
        )
        for invoice in annotate_refunded(invoices).order_by("-pk")[:MAX_TABLE_ROWS]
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
            link(attempt, format_time(attempt.created_at)),
            link(attempt.invoice),
            badge(attempt.status, attempt.get_status_display()),
            attempt.message,
            money(attempt.amount, attempt.currency),
        )
        for attempt in attempts.select_related("invoice").order_by("-pk")[:MAX_TABLE_ROWS]
    ]
    return Table("Payment attempts", ["When", "Invoice", "Result", "Note", "Amount"], rows)
