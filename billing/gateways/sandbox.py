"""The simulated gateway of a sandbox store, where the choice of test card decides the outcome."""

import time
from datetime import datetime

from django.conf import settings
from django.db import IntegrityError

from billing.gateways.base import CardDetails, PaymentResult, RefundResult
from billing.models import Attempt, Refund, SandboxCharge, SandboxRefund
from catalog.foundation.refusals import Invalid

Status = Attempt.Status

# The test cards: each one's last four digits, and its description on the checkout page.
SANDBOX_CARDS = {
    "pm_card_ok": ("4242", "Succeeds"),
    "pm_card_declined": ("9995", "Is declined for insufficient funds"),
    "pm_card_authentication_required": ("3184", "Needs authentication"),
    "pm_card_lost_reply": ("0119", "Takes the money, then times out"),
}
# The code and the message for each test card that is declined.
DECLINES = {
    "pm_card_declined": ("insufficient_funds", "The card was declined for insufficient funds."),
    "pm_card_authentication_required": ("authentication_required", "The card needs authentication."),
}


def _charge_once(attempt: Attempt, card: str, now: datetime) -> tuple[SandboxCharge, bool]:
    """Records the attempt's charge unless it already has one. Returns the charge, and whether it is new.

    A unique constraint rejects a repeat. No transaction is open, so that error needs no savepoint.
    """
    charge = SandboxCharge(
        store_id=attempt.store_id,
        attempt_id=attempt.pk,
        card=card,
        amount=attempt.amount,
        currency=attempt.currency,
        succeeded=card not in DECLINES,
        created_at=now,
    )
    try:
        charge.save()
    except IntegrityError:
        return SandboxCharge.objects.get(attempt=attempt.pk), False
    return charge, True


class SandboxGateway:
    name = "sandbox"

    def process_attempt(self, attempt: Attempt, now: datetime) -> PaymentResult:
        card = attempt.card.reference if attempt.card else attempt.choice
        reference, first_time = "", False
        if attempt.amount:
            charge, first_time = _charge_once(attempt, card, now)
            card, reference = charge.card, charge.public_id
        time.sleep(settings.SANDBOX_DELAY_MS / 1000)
        if card in DECLINES:
            return PaymentResult(Status.DECLINED, reference, *DECLINES[card])
        if card == "pm_card_lost_reply" and first_time:
            return PaymentResult(Status.UNKNOWN, message="The gateway did not answer in time.")
        return PaymentResult(
            Status.SUCCEEDED, reference, card=self.describe_card(card) if attempt.on_session else None
        )

    def refund(self, refund: Refund) -> RefundResult:
        SandboxRefund.objects.get_or_create(
            reference=refund.public_id, defaults={"attempt": refund.payment, "amount": refund.amount}
        )
        return RefundResult(Refund.Status.COMPLETED, refund.public_id)

    def describe_card(self, reference: str) -> CardDetails:
        if reference not in SANDBOX_CARDS:
            raise Invalid(f"must be one of {', '.join(SANDBOX_CARDS)}", "payment_method")
        return CardDetails(reference, "visa", SANDBOX_CARDS[reference][0], 12, 2099)
