"""Panels that explain a bill: its rates, usage by day, the period before, and events being rejected."""

from collections.abc import Iterator
from datetime import timedelta

from django.db.models import Count, Max
from django.utils import timezone
from django.utils.html import format_html

from billing.admin.pricing.rate_edits import signed_money
from billing.admin.tables import charts_panel
from billing.bill import Kind
from billing.models import Invoice, InvoiceLine
from billing.notices.statement import format_invoice_period, format_span
from billing.reports.charts import format_number
from billing.reports.overview import period_charts
from catalog.currencies import money
from catalog.stores.admin.display import Notice, Panel, Table, anchor, format_time, list_url
from subscriptions.models import Period, Subscription
from usage.models import Rejection
from usage.periods import metered_prices, rate_for

RECENT_REJECTION_WINDOW = timedelta(days=7)
MAX_REJECTION_REASONS = 3


def rejection_panels(subscription: Subscription) -> Iterator[Panel]:
    """Yields a warning for each of the latest reasons why the subscription's events were rejected.

    Events that were addressed to its customer, by either of the customer's ids, count too.
    """
    customer = subscription.customer
    addressees = {subscription.public_id, customer.public_id, customer.external_id} - {""}
    recent = Rejection.objects.filter(
        store=subscription.store_id,
        addressed_to__in=addressees,
        at__gte=timezone.now() - RECENT_REJECTION_WINDOW,
    )
    reasons = (
        recent.values_list("addressed_to", "reason").annotate(Count("pk"), last=Max("at")).order_by("-last")
    )
    for addressee, reason, count, last in reasons[:MAX_REJECTION_REASONS]:
        whose = "Its" if addressee == subscription.public_id else "Its customer's"
        message = (
            f"{whose} events are being rejected: {reason}. {count:,} so far, the last on {format_time(last)}."
        )
        yield Notice(
            format_html("{} {}", message, anchor(list_url("usage_rejection", q=addressee), "See them")), "bad"
        )


def rates_panels(subscription: Subscription) -> Iterator[Panel]:
    """Yields a table of the rates that apply to the subscription's current period, if it has meters."""
    rates = [
        rate_for(subscription, subscription.period.start, price) for price in metered_prices(subscription)
    ]
    if rows := [row for rate in rates for row in rate.in_words(subscription.currency)]:
        yield Table("Rates in this period", ["Meter", "Rate"], rows)


def period_chart_panels(subscription: Subscription, period: Period, more: str = "") -> Iterator[Panel]:
    """Yields a period's usage charts, if it has any. `more` is HTML to show beside the title."""
    if charts := period_charts(subscription, period):
        title = f"Usage, {format_span(period.start, period.end, subscription.timezone)}"
        yield charts_panel(title, charts, wide=True, more=more)


def _comparison_cells(previous: InvoiceLine | None, current: InvoiceLine | None, currency: str) -> list[str]:
    """Returns three table cells: a usage line in the period before, in this period, and the difference."""
    cells = [
        f"{format_number(line.quantity)} for {money(line.amount, currency)}" if line else "—"
        for line in (previous, current)
    ]
    previous_amount = previous.amount if previous else 0
    current_amount = current.amount if current else 0
    return [*cells, signed_money(current_amount - previous_amount, currency)]


def invoice_usage_panels(invoice: Invoice) -> Iterator[Panel]:
    """Yields a comparison of the invoice's usage lines with the period before, and its period's charts."""
    if not invoice.bills_usage or invoice.status == Invoice.Status.VOID:
        return
    usage_invoices = invoice.subscription.invoices.exclude(status=Invoice.Status.VOID).exclude(
        kind__in=Invoice.MID_PERIOD_KINDS
    )
    if previous := usage_invoices.filter(period__number=invoice.period.number - 1).last():
        previous_lines = {line.description: line for line in previous.lines.filter(kind=Kind.USAGE)}
        current_lines = {line.description: line for line in invoice.lines.filter(kind=Kind.USAGE)}
        rows = [
            [name, *_comparison_cells(previous_lines.get(name), current_lines.get(name), invoice.currency)]
            for name in current_lines | previous_lines
        ]
        if rows:
            yield Table(
                "Against the period before",
                ["Usage", format_invoice_period(previous), format_invoice_period(invoice), "Change"],
                rows,
            )
    yield from period_chart_panels(invoice.subscription, invoice.period)
