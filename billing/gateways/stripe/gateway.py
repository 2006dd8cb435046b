from contextlib import suppress
from datetime import datetime

import stripe

from billing.gateways.base import CardDetails, RefundResult, Result
from billing.gateways.sandbox import CARDS
from billing.gateways.stripe.cards import customer_is_deleted
from billing.gateways.stripe.charges import charge_card
from billing.gateways.stripe.client import card_details, client_for
from billing.gateways.stripe.errors import asking, is_stores_fault, trouble
from billing.gateways.stripe.pages import follow_page
from billing.gateways.stripe.records import Records
from billing.gateways.stripe.refunds import send_refund
from billing.models import Attempt, Refund, StripeAccount
from catalog.foundation.refusals import Invalid, WrongState
from subscriptions.models import Card


class StripeGateway:
    name = "stripe"

    def __init__(self, account: StripeAccount) -> None:
        self.account, self.client = account, client_for(account)
        self.records = Records(self.client)

    def pursue(self, attempt: Attempt, now: datetime) -> Result:
        try:
            return (
                follow_page(self.account, attempt, now)
                if attempt.on_session
                else charge_card(self.account, attempt)
            )
        except stripe.StripeError as error:
            # Whatever the cause, it does not say whether money moved.
            return Result(
                Attempt.Status.UNKNOWN,
                code=attempt.code,
                message=trouble(error),
                stores_fault=is_stores_fault(error),
            )

    def refund(self, refund: Refund) -> RefundResult:
        return send_refund(self.client, refund)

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
        """Raises WrongState with whatever would stop a charge, as far as reading can tell."""
        with asking():
            self.client.v1.payment_intents.list({"limit": 1})
        mode = "live" if self.account.livemode else "test"
        words = f"Stripe accepts the key, in {mode} mode"
        cards = Card.objects.filter(store=self.account.store_id).exclude(gateway_customer="").order_by("pk")
        # A restricted key need not be allowed to read either of these.
        with suppress(stripe.StripeError):
            if (card := cards.last()) and customer_is_deleted(self.client, card.gateway_customer) is None:
                raise WrongState(f"{words}, but its account does not have this store's saved cards")
        with suppress(stripe.StripeError):
            if self.client.v1.accounts.retrieve_current().to_dict().get("charges_enabled") is False:
                if self.account.livemode:
                    raise WrongState(f"{words}, but the account may not take charges; see Stripe's dashboard")
                return f"{words}. The account may not take live charges yet."
        return f"{words}."
