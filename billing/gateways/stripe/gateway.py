"""The `Gateway` implementation for a store's own Stripe account."""

from contextlib import suppress
from datetime import datetime

import stripe

from billing.gateways.base import CardDetails, PaymentResult, RefundResult
from billing.gateways.sandbox import SANDBOX_CARDS
from billing.gateways.stripe.cards import customer_is_deleted
from billing.gateways.stripe.charges import charge_card
from billing.gateways.stripe.client import card_details, client_for
from billing.gateways.stripe.errors import as_gateway_errors, describe_error, is_stores_fault
from billing.gateways.stripe.hosted_pages import process_hosted_page
from billing.gateways.stripe.records import StripeRecords
from billing.gateways.stripe.refunds import send_refund
from billing.models import Attempt, Refund, StripeAccount
from catalog.foundation.refusals import Invalid, WrongState
from subscriptions.models import Card


class StripeGateway:
    name = "stripe"

    def __init__(self, account: StripeAccount) -> None:
        self.account, self.client = account, client_for(account)
        self.records = StripeRecords(self.client)

    def process_attempt(self, attempt: Attempt, now: datetime) -> PaymentResult:
        try:
            if attempt.on_session:
                return process_hosted_page(self.account, attempt, now)
            return charge_card(self.account, attempt)
        except stripe.StripeError as error:
            # An error that gets this far does not say whether money moved, whatever its cause.
            return PaymentResult(
                Attempt.Status.UNKNOWN,
                code=attempt.code,
                message=describe_error(error),
                stores_fault=is_stores_fault(error),
            )

    def refund(self, refund: Refund) -> RefundResult:
        return send_refund(self.client, refund)

    def describe_card(self, reference: str) -> CardDetails:
        if reference in SANDBOX_CARDS:
            raise Invalid("is a sandbox card, which a live store never accepts", "payment_method")
        unknown = Invalid("must be the id of a card that Stripe has attached to a customer", "payment_method")
        try:
            method = self.client.v1.payment_methods.retrieve(reference)
        except stripe.InvalidRequestError:
            raise unknown from None
        except stripe.StripeError as error:
            raise WrongState(describe_error(error)) from None
        if method.type != "card" or not method.customer:
            raise unknown
        return card_details(method)

    def test_connection(self) -> str:
        """Checks the key using only reads, and returns a message for the operator.

        Raises WrongState if it finds anything that would stop a charge.
        """
        with as_gateway_errors():
            self.client.v1.payment_intents.list({"limit": 1})
        mode = "live" if self.account.livemode else "test"
        message = f"Stripe accepts the key, in {mode} mode"
        cards = Card.objects.filter(store=self.account.store_id).exclude(gateway_customer="").order_by("pk")
        # A restricted key may not be allowed to make the next two reads, so their errors are ignored.
        with suppress(stripe.StripeError):
            card = cards.last()
            if card and customer_is_deleted(self.client, card.gateway_customer) is None:
                raise WrongState(f"{message}, but its account does not have this store's saved cards")
        with suppress(stripe.StripeError):
            if self.client.v1.accounts.retrieve_current().to_dict().get("charges_enabled") is False:
                if self.account.livemode:
                    raise WrongState(
                        f"{message}, but the account may not take charges; see Stripe's dashboard"
                    )
                return f"{message}. The account may not take live charges yet."
        return f"{message}."
