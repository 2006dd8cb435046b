from datetime import datetime

import stripe

from billing.gateways.base import CardDetails, RefundResult, Result
from billing.gateways.sandbox import CARDS
from billing.gateways.stripe.amounts import to_stripe
from billing.gateways.stripe.charges import charge_card
from billing.gateways.stripe.client import card_details, client_for
from billing.gateways.stripe.pages import follow_page
from billing.models import Attempt, Refund, StripeAccount
from catalog.foundation.refusals import Invalid, WrongState

REFUND_STATUSES = {
    "succeeded": Refund.Status.COMPLETED,
    "failed": Refund.Status.FAILED,
    "canceled": Refund.Status.FAILED,
}


def trouble(error: stripe.StripeError) -> str:
    """Without Stripe's own words where they would quote part of the key."""
    if isinstance(error, stripe.AuthenticationError | stripe.PermissionError):
        return "Stripe refused the store's secret key, or the key lacks a permission."
    if isinstance(error, stripe.APIConnectionError):
        return "Stripe could not be reached, or did not answer in time."
    return f"Stripe answered {error.http_status}: {error.user_message}"


class StripeGateway:
    name = "stripe"

    def __init__(self, account: StripeAccount) -> None:
        self.account, self.client = account, client_for(account)

    def pursue(self, attempt: Attempt, now: datetime) -> Result:
        try:
            return (
                follow_page(self.account, attempt, now)
                if attempt.on_session
                else charge_card(self.account, attempt)
            )
        except stripe.StripeError as error:
            # A timeout, a 401, a 409, a 429 or a 5xx says nothing of whether money moved.
            return Result(Attempt.Status.UNKNOWN, code=attempt.code, message=trouble(error))

    def refund(self, refund: Refund) -> RefundResult:
        intent_id = refund.payment.reference
        amount = to_stripe(refund.amount, refund.payment.currency)
        if amount is None:
            return RefundResult(Refund.Status.FAILED, message="Stripe cannot express this amount exactly.")
        ours = {"meterbook_refund": refund.public_id}
        try:
            # The key guards against a concurrent twin for a day. After that, only looking first does.
            earlier = self.client.v1.refunds.list(
                {"payment_intent": intent_id, "limit": 100}
            ).auto_paging_iter()
            made = next((each for each in earlier if each.to_dict().get("metadata") == ours), None)
        except stripe.StripeError as error:
            return RefundResult(Refund.Status.PENDING, message=trouble(error))
        try:
            made = made or self.client.v1.refunds.create(
                {"payment_intent": intent_id, "amount": amount, "metadata": ours},
                {"idempotency_key": refund.public_id},
            )
        except stripe.StripeError as error:
            refused = isinstance(error, stripe.InvalidRequestError)
            return RefundResult(
                Refund.Status.FAILED if refused else Refund.Status.PENDING, message=trouble(error)
            )
        status = REFUND_STATUSES.get(made.status or "", Refund.Status.PENDING)
        return RefundResult(
            status, made.id, "Stripe could not return the money." if status == Refund.Status.FAILED else ""
        )

    def describe_card(self, reference: str) -> CardDetails:
        if reference in CARDS:
            raise Invalid("is a sandbox card, which a live store never accepts", "payment_method")
        unknown = Invalid("must be the id of a card that Stripe has attached to a customer", "payment_method")
        try:
            method = self.client.v1.payment_methods.retrieve(reference)
        except stripe.InvalidRequestError:
            raise unknown from None
        except stripe.StripeError as error:
            raise WrongState(trouble(error)) from None
        if method.type != "card" or not method.customer:
            raise unknown
        return card_details(method)

    def test_connection(self) -> str:
        try:
            self.client.v1.payment_intents.list({"limit": 1})
        except stripe.StripeError as error:
            raise WrongState(trouble(error)) from None
        return f"Stripe accepts the key, in {'live' if self.account.livemode else 'test'} mode."
