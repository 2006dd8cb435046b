from datetime import datetime
from itertools import takewhile

from django.db import transaction

from billing.invoicing.credit_notes import complete_repayment, reserve_money_gone, reverse_repayment
from billing.models import Attempt, CreditNote, Dispute, Mismatch
from billing.notices.announcements import announce
from billing.payments.mismatches import beyond_the_payment, record_loss, report_mismatches
from catalog.currencies import money
from subscriptions.locking import lock_subscription
from subscriptions.states import note
from subscriptions.webhooks.models import EventType

ENDINGS = {
    "won": EventType.PAYMENT_DISPUTE_WON,
    "lost": EventType.PAYMENT_DISPUTE_LOST,
    "prevented": EventType.PAYMENT_DISPUTE_PREVENTED,
}


def book_dispute(dispute: Dispute, now: datetime) -> None:
    """Saves it, with the books showing as gone just what it has taken. The caller holds the lock."""
    invoice, booked = dispute.attempt.invoice, list(dispute.repayments.order_by("pk"))
    assert invoice
    if dispute.status != "lost":
        # It was won on appeal. What stands is whatever came after the last reversal.
        for repayment in takewhile(lambda each: each.amount > 0, reversed(booked)):
            reverse_repayment(repayment, repayment.amount, now)
        dispute.uncovered = 0
    else:
        dispute.uncovered = dispute.amount - sum(each.amount for each in booked)
        if gone := reserve_money_gone(invoice, CreditNote.Reason.CHARGEBACK, dispute.uncovered):
            gone.dispute = dispute
            complete_repayment(gone, now)
            dispute.uncovered -= gone.amount
    dispute.save()
    record_loss(invoice, dispute.reference, dispute.uncovered, now)
    if dispute.uncovered:
        report_mismatches(invoice.store, [beyond_the_payment(dispute)], now)
    else:
        Mismatch.objects.filter(store=dispute.store_id, subject=dispute.reference).delete()


@transaction.atomic
def record_dispute(
    attempt: Attempt, reference: str, amount: int, reason: str, status: str, now: datetime, *, is_open: bool
) -> None:
    """The invoice stays paid, and the subscription goes on. A lost one is money gone, with a credit note."""
    assert attempt.subscription_id
    subscription = lock_subscription(attempt.subscription_id)
    facts = {
        "attempt": attempt,
        "amount": amount,
        "reason": reason,
        "status": "",
        "is_open": True,
        "created_at": now,
    }
    dispute, is_new = Dispute.objects.get_or_create(
        store_id=attempt.store_id, reference=reference, defaults=facts
    )
    news = dispute.status != status
    dispute.status, dispute.is_open = status, is_open
    dispute.amount = amount
    book_dispute(dispute, now)
    if not news:
        return
    note(
        subscription,
        now,
        f"Dispute of {money(amount, attempt.currency)} on {attempt.invoice}: {status.replace('_', ' ')}",
    )
    for event in filter(None, [EventType.PAYMENT_DISPUTED if is_new else None, ENDINGS.get(status)]):
        announce(event, subscription, now, attempt.invoice)
