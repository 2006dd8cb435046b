from typing import Annotated

import msgspec
from msgspec import Meta

from billing.selling.voiding import void_events
from catalog.foundation.refusals import Invalid
from catalog.stores.api.endpoints import endpoint
from catalog.stores.api.store_api import SnakeCaseView
from catalog.stores.api.types import Body, CamelAnswer, Id, Moment, text
from catalog.stores.tokens import Scope
from subscriptions.models import Customer, Subscription
from usage.ingest.decoding import ExternalId
from usage.voiding import Selection


class VoidRequest(Body):
    subscription_id: Id | None = None
    customer_id: Id | None = None
    event_name: Annotated[str, text(64, 1)] | None = None
    external_ids: Annotated[list[ExternalId], Meta(min_length=1, max_length=10_000)] | None = None
    start: Annotated[Moment | None, Meta(description="Included.")] = msgspec.field(name="from", default=None)
    end: Annotated[Moment | None, Meta(description="Excluded.")] = msgspec.field(name="to", default=None)
    reason: Annotated[str, text(500, 1)]
    dry_run: bool = False
    refund: Annotated[bool, Meta(description="Return a paid invoice's difference the way it came.")] = False


class VoidAnswer(CamelAnswer):
    voided: int
    amount_change: Annotated[int, Meta(description="Before tax. Negative where the customer pays less.")]


class VoidEvents(SnakeCaseView):
    @endpoint(Scope.SUBSCRIPTIONS_WRITE, calls_gateway=True)
    def post(self, body: VoidRequest) -> VoidAnswer:
        """Void events

        They drop out of an open period. An unpaid invoice is reissued, and a paid one gets a credit note.
        """
        subscription = self.find(Subscription.objects, body.subscription_id) if body.subscription_id else None
        if body.customer_id:
            customer = self.find(Customer.objects, body.customer_id)
        elif subscription:
            customer = subscription.customer
        else:
            raise Invalid("or customer_id is required", "subscription_id")
        selection = Selection(
            customer, subscription, body.event_name, body.external_ids, body.start, body.end
        )
        voided = void_events(
            selection, body.reason, self.store.now(), refund=body.refund, dry_run=body.dry_run
        )
        return VoidAnswer(voided=voided.events, amount_change=voided.amount_change)
