"""The gateway for money that moves outside Meterbook, such as a bank transfer."""

from datetime import datetime

from billing.gateways.base import CardDetails, PaymentResult, RefundResult
from billing.models import Attempt, Refund
from catalog.foundation.refusals import Invalid


class ManualGateway:
    """A gateway that always succeeds, because it only records what an operator says has happened."""

    name = "manual"

    def process_attempt(self, attempt: Attempt, now: datetime) -> PaymentResult:
        # For a transfer, `choice` is the reference that the operator entered.
        return PaymentResult(Attempt.Status.SUCCEEDED, attempt.choice)

    def refund(self, refund: Refund) -> RefundResult:
        return RefundResult(Refund.Status.COMPLETED)

    def describe_card(self, reference: str) -> CardDetails:
        raise Invalid("cannot be a card for payment by transfer", "payment_method")
