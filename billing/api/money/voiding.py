"""The Store API's route for voiding usage events that were reported by mistake."""

from typing import Annotated

import msgspec
from msgspec import Meta

from billing.corrections.voiding import void_events
from catalog.foundation.refusals import Invalid
from catalog.stores.api.endpoints import endpoint
from catalog.stores.api.store_api import SnakeCaseView
from catalog.stores.api.types import Body, CamelAnswer, Id, Moment, needs_either, text
from catalog.stores.tokens import Scope
from subscriptions.models import Customer, Subscription
from usage.ingest.decoding import ExternalId
from usage.voiding import EventSelection


class VoidRequest(Body):
    """The events to void. It needs a `subscription_id` or a `customer_id`.

    `event_name`, `external_ids`, `from` and `to` each narrow the selection. With none of them, all the events
    of the subscription or the customer are voided.
    """

    subscription_id: Id | None = None
    """The subscription whose events to void. It is required unless `customer_id` is given."""
    customer_id: Id | None = None
    """The customer whose events to void. It is required unless `subscription_id` is given."""
    event_name: Annotated[str, text(64, 1)] | None = None
    """Voids only events with this name."""
    external_ids: Annotated[list[ExternalId], Meta(min_length=1, max_length=10_000)] | None = None
    """Voids only events that have one of these `external_id`s."""
    start: Moment | None = msgspec.field(name="from", default=None)
    """Voids only events whose time is at or after this."""
    end: Moment | None = msgspec.field(name="to", default=None)
    """Voids only events whose time is before this."""
    reason: Annotated[str, text(500, 1)]
    """Why the events are voided. It is shown on each of them as `voidReason`."""
    dry_run: bool = False
    """Whether to only work out the answer, and change nothing."""
    refund: bool = False
    """Whether what was overpaid on a paid invoice is refunded the way that it was paid. Otherwise it becomes
    account credit.
    """


class VoidAnswer(CamelAnswer):
    """The effect of voiding events."""

    voided: int
    """How many events were voided. Those that were void already do not count."""
    amount_change: int
    """The change to the bills before tax, in minor units. It is negative if the customer pays less."""


class VoidEvents(SnakeCaseView):
    @endpoint(Scope.SUBSCRIPTIONS_WRITE, calls_gateway=True)
    def post(
        self, body: Annotated[VoidRequest, needs_either("subscription_id", "customer_id")]
    ) -> VoidAnswer:
        """Void events

        Events that have not been invoiced drop out of their period. An unpaid invoice is reissued without
        them, and a paid one gets a credit note. Voiding cannot be undone, so try `dry_run` first.
        """
        subscription = self.find(Subscription.objects, body.subscription_id) if body.subscription_id else None
        if body.customer_id:
            customer = self.find(Customer.objects, body.customer_id)
        elif subscription:
            customer = subscription.customer
        else:
            raise Invalid("or customer_id is required", "subscription_id")
        selection = EventSelection(
            customer, subscription, body.event_name, body.external_ids, body.start, body.end
        )
        voided = void_events(
            selection, body.reason, self.store.now(), refund=body.refund, dry_run=body.dry_run
        )
        return VoidAnswer(voided=voided.events, amount_change=voided.amount_change)
