"""The admin page for subscriptions."""

from collections.abc import Iterator
from typing import Any

from django.contrib import admin
from django.db.models import QuerySet
from django.http import HttpRequest

from billing.admin.metering.usage_panels import period_chart_panels, rates_panels, rejection_panels
from billing.admin.metering.voiding import void_matching_events_action
from billing.admin.money.invoices import invoice_actions
from billing.admin.subscribers.items import items_panels
from billing.admin.subscribers.negotiated_terms import negotiated_rate_panels
from billing.admin.subscribers.subscription_actions import subscription_actions
from billing.admin.tables import MAX_TABLE_ROWS, attempts_table, bill_panel, charts_panel, invoices_table
from billing.models import Invoice
from billing.notices.statement import format_day, format_span
from billing.reports.overview import overview, past_period
from catalog.currencies import money
from catalog.stores.admin.actions import AdminAction
from catalog.stores.admin.base import StoreAdmin
from catalog.stores.admin.display import (
    Facts,
    Notice,
    Panel,
    Table,
    anchor,
    badge,
    code,
    column,
    format_time,
    link,
    list_url,
    pager,
    time_column,
    url_of,
)
from subscriptions.cycles import interval_in_words
from subscriptions.models import Period, Subscription
from subscriptions.states import awaiting_review


class ParkedFilter(admin.SimpleListFilter):
    title = parameter_name = "parked"

    def lookups(self, request: HttpRequest, model_admin: Any) -> list[tuple[str, str]]:
        return [("1", "Yes")]

    def queryset(self, request: HttpRequest, queryset: QuerySet[Subscription]) -> QuerySet[Subscription]:
        return queryset.exclude(parked_reason="") if self.value() else queryset


class ReviewFilter(ParkedFilter):
    title, parameter_name = "awaiting review", "review"

    def queryset(self, request: HttpRequest, queryset: QuerySet[Subscription]) -> QuerySet[Subscription]:
        return queryset & awaiting_review() if self.value() else queryset


def _status_badge(subscription: Subscription) -> str:
    if subscription.awaiting_review:
        return badge("HELD", "Awaiting review")
    return badge("PARKED" if subscription.parked_reason else subscription.status)


def _current_period_text(subscription: Subscription) -> str:
    return (
        "—" if subscription.cancelled_at else format_span(*subscription.running_bounds, subscription.timezone)
    )


def _period_pager(row: Subscription, shown: Period) -> str:
    """Returns links to the periods before and after the one that is shown, where those exist."""
    neighbours = {"Earlier": shown.number - 1, "Later": shown.number + 1}
    return pager(
        {
            label: f"?period={number}"
            for label, number in neighbours.items()
            if 1 <= number <= row.period.number
        }
    )


def _facts(row: Subscription) -> dict[str, object]:
    """Returns the labels and values of the subscription's summary. A value of None is left out."""
    currency, offer = row.currency, row.next_offer

    def optional_money(amount: int | None) -> str | None:
        return None if amount is None else money(amount, currency)

    def money_list(amounts: list[int]) -> str | None:
        return ", ".join(money(amount, currency) for amount in amounts) or None

    next_fee = usage_schedule = None
    if row.next_amount is not None:
        next_fee = f"{money(row.next_amount, currency)} for each seat"
    if row.usage_monthly:
        usage_schedule = f"Invoiced monthly, in a term that ends on {format_day(row.term_end, row.timezone)}"
    end_label = "Ended" if row.cancelled_at else "Ends"
    return {
        "Status": _status_badge(row),
        "Customer": link(row.customer),
        "Product": link(row.product),
        "Moving to": offer and f"{offer.title}, on {format_day(row.term_end, row.timezone)}",
        "Id": code(row.public_id),
        "Fixed fees": f"{money(row.fixed_amount, currency)} every "
        + interval_in_words(row.interval, row.interval_count),
        "Next base fee": next_fee,
        "Usage": usage_schedule,
        "Periods": f"By the calendar, in {row.timezone}" if row.calendar else None,
        "Invoiced early": row.threshold_amount
        and f"Each time usage reaches {money(row.threshold_amount, currency)}",
        "Paid by": "Transfer" if row.by_transfer else (row.card_to_charge or "No card on file"),
        "Started": format_time(row.started_at),
        "Trial until": row.trial_end and format_time(row.trial_end),
        "Next renewal": row.next_charge_at and format_time(row.next_charge_at),
        end_label: row.ends_at and format_time(row.ends_at),
        "Coupon": row.coupon and link(row.coupon),
        "Commitment": money(row.commitment, currency) if row.commitment else None,
        "Spend cap": optional_money(row.store_cap),
        "The customer's cap": optional_money(row.customer_cap),
        "The customer's alerts": money_list(row.customer_alert_at),
        "Alerts at": money_list(row.alert_at),
        "Forgone": "; ".join(f"{money(off.amount, currency)}: {off.reason}" for off in row.write_offs.all())
        or None,
        "Metadata": ", ".join(f"{key}: {value}" for key, value in row.metadata.items()) or None,
    }


@admin.register(Subscription)
class SubscriptionAdmin(StoreAdmin):
    list_display = [
        column("Subscription of", lambda row: row.customer),
        column("Product", lambda row: row.product, "product__title"),
        column("Status", _status_badge, "status"),
        column("Current period", _current_period_text),
        time_column("Started", "started_at"),
    ]
    list_select_related = ["customer", "product", "current_period", "store"]
    list_filter = ["status", ParkedFilter, ReviewFilter]
    search_fields = [
        "=public_id",
        "customer__email",
        "customer__company",
        "customer__first_name",
        "customer__last_name",
        "product__title",
    ]

    def panels(self, request: HttpRequest, row: Subscription) -> Iterator[Panel]:
        if row.unproved:
            yield Notice(
                "It was checked out under this customer's email, and they have not confirmed it. "
                "Until then it shares neither their credits nor their default card.",
                "info",
            )
        if row.parked_reason:
            yield Notice(f"Its billing is parked, because {row.parked_reason}", "bad")
        if row.awaiting_review:
            yield Notice(
                "Its renewal is above the store's limit, and has not been issued or charged. "
                "Look at the draft, void any false events, and approve it. Usage is still taken."
            )
        yield from rejection_panels(row)
        yield Facts("Subscription", _facts(row))
        current, past = overview(row, row.store.now()), past_period(row, request.GET.get("period", ""))
        # While the invoice of an ended period waits for late events or for review, there can be two bills to
        # show: that draft, and the projection for the time since the period ended.
        for shown in filter(None, [current and current.waiting, current]):
            draft = row.renewal_is_waiting(row.store.now()) and shown.waiting is None
            yield bill_panel(f"{'Draft' if draft else 'Projected'} for {shown.period}", shown.projection)
            if shown.charts and not past:
                yield charts_panel(
                    f"Usage, {shown.period}", shown.charts, wide=True, more=_period_pager(row, row.period)
                )
        if past:
            yield from period_chart_panels(row, past, _period_pager(row, past))
        yield from rates_panels(row)
        charges = list(
            row.one_offs.exclude(status="DELETED").select_related("invoice").order_by("-pk")[:MAX_TABLE_ROWS]
        )
        if charges:
            rows = [
                (
                    charge.description,
                    link(charge.invoice) if charge.invoice else badge(charge.status),
                    money(charge.amount, row.currency),
                )
                for charge in charges
            ]
            yield Table("One-off charges", ["Description", "Invoice", "Amount"], rows)
        yield from items_panels(row)
        yield from negotiated_rate_panels(row)
        yield invoices_table(row.invoices.all(), subscription=row.pk)
        yield attempts_table(row.attempts.all())
        periods = []
        for period in row.periods.order_by("-number")[:MAX_TABLE_ROWS]:
            label = format_span(period.start, period.end, row.timezone)
            if period.is_trial:
                label += " (trial)"
            periods.append(
                (
                    anchor(f"?period={period.number}", label),
                    badge(period.state),
                    format_time(period.closed_at),
                )
            )
        yield Table("Periods", ["Period", "State", "Closed"], periods, wide=False)
        timeline = [(format_time(entry.at), entry.text) for entry in row.timeline.order_by("-pk")[:20]]
        yield Table("Timeline", ["When", "What"], timeline, wide=False)

    def links(self, request: HttpRequest, row: Subscription) -> Iterator[tuple[str, str]]:
        """Yields a link to the events, and shortcuts for the oldest unpaid and the latest paid invoice."""
        yield "Events", list_url("usage_event", subscription=row.pk)
        if self.may_write(request, row):
            unpaid = (
                row.invoices.filter(status__in=[Invoice.Status.OPEN, Invoice.Status.HELD])
                .order_by("pk")
                .first()
            )
            paid = row.invoices.filter(status=Invoice.Status.PAID).order_by("pk").last()
            for invoice in filter(None, [unpaid, paid]):
                for action in invoice_actions(invoice):
                    if action.name in ("retry", "paid", "refund"):
                        yield f"{action.label}: {invoice}", url_of(invoice, "act", action.name)

    def row_actions(self, request: HttpRequest, row: Subscription) -> Iterator[AdminAction]:
        yield from subscription_actions(row)
        if row.has_started:
            yield void_matching_events_action(request, row.customer, row)
