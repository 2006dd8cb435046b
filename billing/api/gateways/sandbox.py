"""The Store API's routes that exist only in a sandbox store: its clock, its cards, its charges and
its mail.
"""

from functools import partial
from typing import Literal

from billing.api.subscribers.checkouts import Payment
from billing.models import SandboxCharge
from billing.notices.links import without_signed_links
from billing.renewals.sandbox_clock import advance_clock
from billing.selling.cards import set_sandbox_card
from catalog.foundation.refusals import NotFound
from catalog.stores.api.endpoints import Endpoint, endpoint
from catalog.stores.api.store_api import Page, PageQuery, SnakeCaseView, paginate
from catalog.stores.api.types import Body, CamelAnswer, Id, Moment, Timestamp, format_timestamp
from catalog.stores.tokens import Scope
from subscriptions.models import Customer, Email, Subscription


class ClockMove(Body):
    to: Moment
    """The store's new time. The clock cannot move backwards."""


class ChargeQuery(PageQuery):
    subscription_id: Id | None = None
    """Lists only this subscription's charges."""


class ClockAnswer(CamelAnswer):
    now: Timestamp
    """The store's time after the move."""


class SandboxCardAnswer(CamelAnswer):
    customer_id: str
    payment_method: str
    """The test card that the customer's saved cards now behave as."""


class ChargeAnswer(CamelAnswer):
    """A charge, as the sandbox's gateway recorded it."""

    id: str
    amount: int
    """The amount, in minor units."""
    currency: str
    status: Literal["SUCCEEDED", "DECLINED"]
    """Whether the gateway took the money."""
    created_at: Timestamp


class EmailAnswer(CamelAnswer):
    """An email that the sandbox would have sent."""

    to: str
    """The recipient's address."""
    subject: str
    text: str
    """The body as plain text."""
    html: str
    """The body as HTML."""
    invoice_id: str | None
    """The invoice whose PDF is attached, or null."""
    credit_note_ids: list[str] = []
    """The credit notes whose PDFs are attached."""
    created_at: Timestamp


def present_charge(charge: SandboxCharge) -> ChargeAnswer:
    return ChargeAnswer(
        id=charge.public_id,
        amount=charge.amount,
        currency=charge.currency,
        status="SUCCEEDED" if charge.succeeded else "DECLINED",
        created_at=format_timestamp(charge.created_at),
    )


def present_email(email: Email, *, with_links: bool = True) -> EmailAnswer:
    shown = str if with_links else without_signed_links
    return EmailAnswer(
        to=email.to,
        subject=email.subject,
        text=shown(email.text),
        html=shown(email.html),
        invoice_id=email.attachment or None,
        credit_note_ids=email.credit_notes,
        created_at=format_timestamp(email.created_at),
    )


class SandboxView(SnakeCaseView):
    def admit(self, endpoint: Endpoint, store_id: str | None) -> None:
        super().admit(endpoint, store_id)
        if not self.store.sandbox:
            raise NotFound("this route exists only in a sandbox store")


class Clock(SandboxView):
    @endpoint(Scope.STORE_WRITE, calls_gateway=True)
    def post(self, body: ClockMove) -> ClockAnswer:
        """Move the clock forward

        Renewals, retries and everything else that falls due on the way are done before it answers. The clock
        then stands still. A move that would make more than 1,000 renewals is refused.
        """
        return ClockAnswer(now=format_timestamp(advance_clock(self.store, body.to)))


class SandboxCard(SandboxView):
    @endpoint(Scope.CUSTOMERS_WRITE)
    def put(self, customer_id: str, body: Payment) -> SandboxCardAnswer:
        """Change how a customer's saved card behaves

        It affects later charges only, and does not retry a failed invoice.
        """
        set_sandbox_card(self.find(Customer.objects, customer_id), body.payment_method, self.store.now())
        return SandboxCardAnswer(customer_id=customer_id, payment_method=body.payment_method)


class Charges(SandboxView):
    @endpoint(Scope.ORDERS_READ)
    def get(self, query: ChargeQuery) -> Page[ChargeAnswer]:
        """List the sandbox gateway's own record of charges"""
        charges = SandboxCharge.objects.filter(store=self.store)
        if query.subscription_id:
            charges = charges.filter(
                attempt__subscription=self.find(Subscription.objects, query.subscription_id)
            )
        return paginate(charges, query, present_charge)


class Emails(SandboxView):
    @endpoint(Scope.STORE_READ)
    def get(self, query: PageQuery) -> Page[EmailAnswer]:
        """List the emails that the sandbox would have sent

        The links in an email let anyone act as the customer, so they are removed unless the token also has
        `CUSTOMERS_WRITE`.
        """
        present = partial(present_email, with_links=Scope.CUSTOMERS_WRITE in self.caller.scopes)
        return paginate(Email.objects.filter(store=self.store), query, present)
