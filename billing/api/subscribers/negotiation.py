"""The Store API's routes for rates that are negotiated for one subscription."""

from datetime import datetime

from billing.api.subscribers.subscriptions import SubscriptionView
from billing.selling.negotiated_terms import end_negotiated_rates, negotiable_prices, negotiate_rates
from catalog.api.shapes import FIELD_NAMES, EffectiveAt, RateFields, Rates, rates_of
from catalog.foundation.formats.times import EARLIEST, whole_second
from catalog.models import Meter
from catalog.stores.api.endpoints import endpoint
from catalog.stores.api.store_api import Deleted, Items
from catalog.stores.api.types import Moment, Query, Timestamp, format_timestamp
from catalog.stores.tokens import Scope
from subscriptions.models import Subscription


class NegotiatedRates(RateFields):
    """One subscription's own rates for a meter. A rate that is left out is copied from the product's.

    `lateEvents` and `rebillHours` cannot be negotiated, and are accepted only with the product's values.
    """

    effective_at: EffectiveAt = None
    """The rates apply to periods that start at or after this time. Without it they also apply to the running
    period.
    """


class FromWhen(Query):
    effective_at: Moment | None = None
    """The product's rates apply to periods that start at or after this time. Without it they apply at once,
    and pending negotiated rates are dropped too.
    """


class NegotiatedAnswer(Rates):
    """The rates that a subscription has for one meter, from one time on."""

    meter_id: str
    event_name: str
    effective_at: Timestamp | None
    """The rates apply to periods that start at or after this time. Null means from the beginning."""
    negotiated: bool
    """False if the entry marks a return to the product's rates, which it then shows."""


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
                    effective_at=None if since == EARLIEST else format_timestamp(since),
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

        Rates that the body leaves out are copied from the product's. Later edits of the product do not change
        them.
        """
        subscription, meter = self.subscription(subscription_id), self.find(Meter.objects, meter_id)
        subscription = negotiate_rates(
            subscription, meter, body.price_fields(), self.store.now(), body.effective_at
        )
        effective_at = format_timestamp(whole_second(body.effective_at)) if body.effective_at else None
        on_meter = [each for each in present_negotiated(subscription) if each.meter_id == meter_id]
        return next((each for each in on_meter if each.effective_at == effective_at), on_meter[0])

    @endpoint(Scope.SUBSCRIPTIONS_WRITE)
    def delete(self, subscription_id: str, meter_id: str, query: FromWhen) -> Deleted:
        """Go back to the product's rates, at once or for periods from `effective_at`"""
        subscription, meter = self.subscription(subscription_id), self.find(Meter.objects, meter_id)
        end_negotiated_rates(subscription, meter, self.store.now(), query.effective_at)
        return Deleted()
