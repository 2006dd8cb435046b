from datetime import datetime
from typing import Annotated

from msgspec import Meta

from billing.api.subscriptions import SubscriptionView
from billing.selling.negotiation import end_negotiated_rates, negotiable_prices, negotiate_rates
from catalog.api.shapes import FIELD_NAMES, EffectiveAt, RateFields, Rates, rates_of
from catalog.foundation.times import EARLIEST, whole_second
from catalog.models import Meter
from catalog.stores.api.endpoints import endpoint
from catalog.stores.api.store_api import Deleted, Items
from catalog.stores.api.types import Moment, Query, Timestamp, stamp
from catalog.stores.tokens import Scope
from subscriptions.models import Subscription


class NegotiatedRates(RateFields):
    effective_at: EffectiveAt = None


class FromWhen(Query):
    effective_at: Moment | None = None


class NegotiatedAnswer(Rates):
    meter_id: str
    event_name: str
    effective_at: Annotated[Timestamp | None, Meta(description="Null if they are for every period.")]
    negotiated: Annotated[
        bool, Meta(description="False where it goes back to the product's, which these are.")
    ]


def present_negotiated(subscription: Subscription) -> list[NegotiatedAnswer]:
    answers = []
    for price in negotiable_prices(subscription):
        for text, rates in subscription.own_rates.get(str(price.pk), ()):
            since = datetime.fromisoformat(text)
            assert price.meter
            answers.append(
                NegotiatedAnswer(
                    meter_id=price.meter.public_id,
                    event_name=price.meter.event_name,
                    effective_at=None if since == EARLIEST else stamp(since),
                    negotiated=rates is not None,
                    **rates_of(price.with_rates(rates) if rates else price.as_of(since)),
                )
            )
    return answers


class SubscriptionRates(SubscriptionView):
    @endpoint(Scope.SUBSCRIPTIONS_READ)
    def get(self, subscription_id: str) -> Items[NegotiatedAnswer]:
        """List a subscription's negotiated rates"""
        return Items(items=present_negotiated(self.subscription(subscription_id)))


class SubscriptionRate(SubscriptionView):
    field_names = FIELD_NAMES

    @endpoint(Scope.SUBSCRIPTIONS_WRITE)
    def put(self, subscription_id: str, meter_id: str, body: NegotiatedRates) -> NegotiatedAnswer:
        """Give a subscription rates of its own for a meter

        What the body leaves out is copied from the product's. Later edits of the product do not touch them.
        """
        subscription, meter = self.subscription(subscription_id), self.find(Meter.objects, meter_id)
        subscription = negotiate_rates(
            subscription, meter, body.price_fields(), self.store.now(), body.effective_at
        )
        set_for = stamp(body.effective_at and whole_second(body.effective_at))
        theirs = [each for each in present_negotiated(subscription) if each.meter_id == meter_id]
        return next((each for each in theirs if each.effective_at == set_for), theirs[0])

    @endpoint(Scope.SUBSCRIPTIONS_WRITE)
    def delete(self, subscription_id: str, meter_id: str, query: FromWhen) -> Deleted:
        """Go back to the product's rates, at once or for periods from `effective_at`"""
        subscription, meter = self.subscription(subscription_id), self.find(Meter.objects, meter_id)
        end_negotiated_rates(subscription, meter, self.store.now(), query.effective_at)
        return Deleted()
