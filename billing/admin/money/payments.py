"""The admin pages for payment attempts, refunds, disputes and mismatches with Stripe."""

from collections.abc import Callable, Iterator
from functools import partial

from django import forms
from django.contrib import admin
from django.db.models import QuerySet
from django.http import HttpRequest
from django.utils.html import format_html_join

from billing.models import Attempt, Dispute, Mismatch, Refund
from billing.payments.attempts import refresh_from_gateway
from billing.payments.manual_settlement import settle_payment, settle_refund
from billing.payments.mismatches import accept_mismatch
from catalog.currencies import money
from catalog.stores.admin.actions import AdminAction
from catalog.stores.admin.base import StoreAdmin
from catalog.stores.admin.display import (
    Facts,
    Notice,
    Panel,
    badge,
    code,
    column,
    format_time,
    link,
    status_column,
    time_column,
    yes_no_column,
)
from catalog.stores.admin.forms import ActionForm


class ManualSettlementForm(ActionForm):
    reason = forms.CharField(max_length=200, help_text="What you saw in Stripe. It goes into the audit log.")


def _manual_settlement_actions(
    settle: Callable[[bool, str], object], *, paid: str, not_paid: str
) -> Iterator[AdminAction]:
    """Yields the two admin actions with which an operator records an outcome that the gateway has not given.

    `settle` takes whether the money moved, and the operator's reason. `paid` and `not_paid` explain what each
    choice does.
    """

    def record(was_paid: bool, reason: str) -> None:
        settle(was_paid, reason)

    advice = "Look in the Stripe account that had the store's key at the time."
    yield AdminAction(
        "paid", "Settle as paid", lambda: f"{advice} {paid}", partial(record, True), ManualSettlementForm
    )
    yield AdminAction(
        "unpaid",
        "Settle as not paid",
        lambda: f"{advice} {not_paid}",
        partial(record, False),
        ManualSettlementForm,
        danger=True,
    )


def _refunded_amount(attempt: Attempt) -> str:
    """Returns the sum of the payment's completed refunds as text, or "" if there are none."""
    amount = sum(
        refund.amount for refund in attempt.refunds.all() if refund.status == Refund.Status.COMPLETED
    )
    return money(amount, attempt.currency) if amount else ""


@admin.register(Attempt)
class AttemptAdmin(StoreAdmin):
    list_display = [
        time_column("When", "created_at"),
        column("Amount", lambda attempt: money(attempt.amount, attempt.currency), "amount"),
        status_column(),
        column(
            "For", lambda attempt: link(attempt.invoice) if attempt.invoice else attempt.get_purpose_display()
        ),
        column(
            "Customer",
            lambda attempt: link(attempt.subscription.customer) if attempt.subscription else attempt.email,
        ),
        column("Refunded", _refunded_amount),
        column("Note", lambda attempt: attempt.message),
    ]
    list_select_related = ["invoice", "subscription__customer"]
    list_filter = ["status", "purpose"]
    search_fields = ["=public_id", "=reference"]

    def get_queryset(self, request: HttpRequest) -> QuerySet[Attempt]:
        return super().get_queryset(request).prefetch_related("refunds")

    def panels(self, request: HttpRequest, row: Attempt) -> Iterator[Panel]:
        facts = {
            "Status": badge(row.status, row.get_status_display()),
            "Amount": money(row.amount, row.currency),
            "For": link(row.invoice) if row.invoice else row.get_purpose_display(),
            "Subscription": row.subscription and link(row.subscription),
            "Card": row.card,
            "Gateway": row.gateway or None,
            "Gateway's reference": code(row.reference) if row.reference else None,
            "Note": " ".join(filter(None, [row.message, row.code and f"({row.code})"])) or None,
            "Started": format_time(row.created_at),
            "Next check": row.check_at and format_time(row.check_at),
        }
        yield Facts("Payment", facts)

    def row_actions(self, request: HttpRequest, row: Attempt) -> Iterator[AdminAction]:
        def ask() -> str:
            status = refresh_from_gateway(row, row.store.now()).get_status_display().lower()
            return f"The gateway says: {status}. {row.message}"

        if row.check_at:
            explanation = (
                f"We ask what became of {money(row.amount, row.currency)}, "
                "and finish the payment if it never started. It is never taken twice."
            )
            yield AdminAction("check", "Ask the gateway now", lambda: explanation, ask)
        if row.status == Attempt.Status.UNKNOWN:
            amount = money(row.amount, row.currency)
            yield from _manual_settlement_actions(
                lambda paid, reason: settle_payment(row, paid, reason, row.store.now()),
                paid=f"If it took {amount}, this counts as paid, and the customer gets a receipt.",
                not_paid=f"If it did not take {amount}, the card is charged again. If it did, that is twice.",
            )


@admin.register(Refund)
class RefundAdmin(StoreAdmin):
    list_display = [
        time_column("When", "created_at"),
        column("Amount", lambda refund: money(refund.amount, refund.invoice.currency), "amount"),
        status_column(),
        column("Invoice", lambda refund: link(refund.invoice)),
        column("Customer", lambda refund: link(refund.invoice.customer)),
        "reason",
    ]
    list_select_related = ["invoice__customer"]
    list_filter = ["status"]

    def panels(self, request: HttpRequest, row: Refund) -> Iterator[Panel]:
        facts = {
            "Status": badge(row.status),
            "Amount": money(row.amount, row.invoice.currency),
            "Back to credits": money(row.credit_amount, row.invoice.currency) if row.credit_amount else None,
            "Reason": row.get_reason_display(),
            "Made in": "Stripe's dashboard" if row.made_outside else None,
            "Gateway's reference": code(row.reference) if row.reference else None,
        }
        related = {
            "Invoice": link(row.invoice),
            "Payment": row.attempt and link(row.attempt),
            "Credit note": row.credit_note and link(row.credit_note),
            "Reversed by": row.reversal and link(row.reversal.credit_note),
        }
        yield Facts(
            "Refund",
            {
                **facts,
                **related,
                "Note": row.message or None,
                "Next check": row.check_at and format_time(row.check_at),
            },
        )

    def row_actions(self, request: HttpRequest, row: Refund) -> Iterator[AdminAction]:
        if row.status == Refund.Status.PENDING and row.message:
            yield from _manual_settlement_actions(
                lambda paid, reason: settle_refund(row, paid, reason, row.store.now()),
                paid="If it has this refund, the credit note is issued.",
                not_paid="If it does not have this refund, the amount can be refunded again.",
            )


def _dispute_status(dispute: Dispute) -> str:
    return badge(
        "FAILED" if dispute.is_open or dispute.status == "lost" else "COMPLETED",
        dispute.status.replace("_", " ").capitalize(),
    )


@admin.register(Dispute)
class DisputeAdmin(StoreAdmin):
    list_display = [
        time_column("Opened", "created_at"),
        column("Amount", lambda dispute: money(dispute.amount, dispute.attempt.currency), "amount"),
        column("Status", _dispute_status),
        column("Invoice", lambda dispute: link(dispute.attempt.invoice)),
        "reason",
    ]
    list_select_related = ["attempt__invoice"]
    list_filter = ["is_open"]

    def panels(self, request: HttpRequest, row: Dispute) -> Iterator[Panel]:
        if row.is_open:
            yield Notice(
                "Answer it in the gateway's own dashboard. The subscription goes on unless you cancel it."
            )
        credit_notes = format_html_join(
            ", ", "{}", ([link(each.credit_note)] for each in row.repayments.all())
        )
        facts = {
            "Status": _dispute_status(row),
            "Amount": money(row.amount, row.attempt.currency),
            "Reason": row.reason,
            "Credit notes": credit_notes or None,
        }
        yield Facts(
            "Dispute",
            {**facts, "Invoice": link(row.attempt.invoice), "Gateway's reference": code(row.reference)},
        )


@admin.register(Mismatch)
class MismatchAdmin(StoreAdmin):
    list_display = [
        time_column("When", "at"),
        column("Mismatch", lambda row: row.text),
        yes_no_column("Accepted", "accepted"),
    ]
    list_select_related = ["store"]
    list_filter = ["accepted"]
    search_fields = ["text"]

    def panels(self, request: HttpRequest, row: Mismatch) -> Iterator[Panel]:
        yield Facts(
            "Stripe mismatch", {"Of": code(row.subject), "When": format_time(row.at), "Mismatch": row.text}
        )

    def row_actions(self, request: HttpRequest, row: Mismatch) -> Iterator[AdminAction]:
        if not row.accepted:
            explanation = (
                "Put the money right first. It then leaves the dashboard and the metrics. "
                "It stays in this list, and `meterbook reconcile` still names it."
            )
            yield AdminAction("accept", "Accept", lambda: explanation, partial(accept_mismatch, row))
