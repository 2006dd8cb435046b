"""What explains a bill: the rates, the usage by day, the period before, and what is being rejected."""

from collections.abc import Iterator
from datetime import timedelta

from django.db.models import Count, Max
from django.utils import timezone
from django.utils.html import format_html

from billing.admin.rate_edits import signed
from billing.admin.tables import charts_panel
from billing.bill import Kind
from billing.models import Invoice, InvoiceLine
from billing.notices.statement import covered, span
from billing.reports.charts import grouped
from billing.reports.overview import period_charts
from catalog.currencies import money
from catalog.stores.admin.display import Notice, Panel, Table, anchor, list_url, when
from subscriptions.models import Period, Subscription
from usage.models import Rejection
from usage.periods import metered_prices, rate_for

REJECTED_WITHIN = timedelta(days=7)
REASONS_SHOWN = 3


def rejection_panels(subscription: Subscription) -> Iterator[Panel]:
    customer = subscription.customer
    names = {subscription.public_id, customer.public_id, customer.external_id} - {""}
    lately = Rejection.objects.filter(
        store=subscription.store_id, addressed_to__in=names, at__gte=timezone.now() - REJECTED_WITHIN
    )
    reasons = (
        lately.values_list("addressed_to", "reason").annotate(Count("pk"), last=Max("at")).order_by("-last")
    )
    for name, reason, count, last in reasons[:REASONS_SHOWN]:
        whose = "Its" if name == subscription.public_id else "Its customer's"
        words = f"{whose} events are being rejected: {reason}. {count:,} so far, the last on {when(last)}."
        yield Notice(
            format_html("{} {}", words, anchor(list_url("usage_rejection", q=name), "See them")), "bad"
        )


def rates_panels(subscription: Subscription) -> Iterator[Panel]:
    rates = [
        rate_for(subscription, subscription.period.start, price) for price in metered_prices(subscription)
    ]
    if rows := [row for rate in rates for row in rate.in_words(subscription.currency)]:
        yield Table("Rates in this period", ["Meter", "Rate"], rows)


def period_panels(subscription: Subscription, period: Period, more: str = "") -> Iterator[Panel]:
    if charts := period_charts(subscription, period):
        title = f"Usage, {span(period.start, period.end, subscription.timezone)}"
        yield charts_panel(title, charts, wide=True, more=more)


def _compared(then: InvoiceLine | None, now: InvoiceLine | None, currency: str) -> list[str]:
    cells = [
        f"{grouped(line.quantity)} for {money(line.amount, currency)}" if line else "—"
        for line in (then, now)
    ]
    return [*cells, signed((now.amount if now else 0) - (then.amount if then else 0), currency)]


def invoice_usage_panels(invoice: Invoice) -> Iterator[Panel]:
    if not invoice.bills_usage or invoice.status == Invoice.Status.VOID:
        return
    closing = invoice.subscription.invoices.exclude(status=Invoice.Status.VOID).exclude(
        kind__in=Invoice.FEES_ONLY
    )
    if before := closing.filter(period__number=invoice.period.number - 1).last():
        then, now = (
            {line.description: line for line in each.lines.filter(kind=Kind.USAGE)}
            for each in (before, invoice)
        )
        if rows := [
            [name, *_compared(then.get(name), now.get(name), invoice.currency)] for name in now | then
        ]:
            yield Table(
                "Against the period before", ["Usage", covered(before), covered(invoice), "Change"], rows
            )
    yield from period_panels(invoice.subscription, invoice.period)
