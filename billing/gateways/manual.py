from datetime import datetime

from billing.gateways.base import CardDetails, RefundResult, Result
from billing.models import Attempt, Refund
from catalog.foundation.refusals import Invalid


class ManualGateway:
    """Money that moves by bank transfer. We record what an operator tells us has happened."""

    name = "manual"

    def pursue(self, attempt: Attempt, now: datetime) -> Result:
        return Result(Attempt.Status.SUCCEEDED, attempt.choice)

    def refund(self, refund: Refund) -> RefundResult:
        return RefundResult(Refund.Status.COMPLETED)

    def describe_card(self, reference: str) -> CardDetails:
        raise Invalid("cannot be a card for payment by transfer", "payment_method")
