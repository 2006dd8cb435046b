from collections.abc import Iterator

from django.contrib import admin
from django.http import HttpRequest

from billing.models import Attempt, Dispute, Refund
from billing.payments.attempts import settle_now
from catalog.currencies import money
from catalog.stores.admin.acts import Act
from catalog.stores.admin.base import StoreAdmin
from catalog.stores.admin.display import (
    Facts,
    Notice,
    Panel,
    badge,
    code,
    column,
    link,
    status_column,
    time_column,
    when,
)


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
        column("Note", lambda attempt: attempt.message),
    ]
    list_select_related = ["invoice", "subscription__customer"]
    list_filter = ["status", "purpose"]
    search_fields = ["=public_id", "=reference"]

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
            "Started": when(row.created_at),
            "Next check": row.check_at and when(row.check_at),
        }
        yield Facts("Payment", facts)

    def acts(self, request: HttpRequest, row: Attempt) -> Iterator[Act]:
        def ask() -> str:
            return f"The gateway says: {settle_now(row, row.store.now()).get_status_display().lower()}. {row.message}"

        if row.check_at:
            why = (
                f"We ask what became of {money(row.amount, row.currency)}, "
                "and finish the payment if it never started. It is never taken twice."
            )
            yield Act("check", "Ask the gateway now", lambda: why, ask)


@admin.register(Refund)
class RefundAdmin(StoreAdmin):
    list_display = [
        time_column("When", "created_at"),
        column("Amount", lambda refund: money(refund.amount, refund.invoice.currency), "amount"),
        status_column(),
        column("Invoice", lambda refund: link(refund.invoice)),
        "reason",
    ]
    list_select_related = ["invoice"]
    list_filter = ["status"]

    def panels(self, request: HttpRequest, row: Refund) -> Iterator[Panel]:
        facts = {
            "Status": badge(row.status),
            "Amount": money(row.amount, row.invoice.currency),
            "Back to credits": money(row.credit_amount, row.invoice.currency) if row.credit_amount else None,
            "Reason": row.get_reason_display(),
        }
        related = {
            "Invoice": link(row.invoice),
            "Payment": row.attempt and link(row.attempt),
            "Credit note": row.credit_note and link(row.credit_note),
        }
        yield Facts(
            "Refund",
            {
                **facts,
                **related,
                "Note": row.message or None,
                "Next check": row.check_at and when(row.check_at),
            },
        )


def _standing(dispute: Dispute) -> str:
    return badge(
        "FAILED" if dispute.is_open or dispute.status == "lost" else "COMPLETED",
        dispute.status.replace("_", " ").capitalize(),
    )


@admin.register(Dispute)
class DisputeAdmin(StoreAdmin):
    list_display = [
        time_column("Opened", "created_at"),
        column("Amount", lambda dispute: money(dispute.amount, dispute.attempt.currency), "amount"),
        column("Status", _standing),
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
        facts = {
            "Status": _standing(row),
            "Amount": money(row.amount, row.attempt.currency),
            "Reason": row.reason,
        }
        yield Facts(
            "Dispute",
            {**facts, "Invoice": link(row.attempt.invoice), "Gateway's reference": code(row.reference)},
        )
