"""Taking up unattributed events, once a subscription covers their time."""

from functools import reduce
from operator import or_

from django.db.models import Min, Q

from catalog.foundation.prepared import Prepared, given
from catalog.foundation.steps import next_step
from catalog.models import Price
from subscriptions.models import Item, Subscription
from usage.ingest.storage import attribute_events
from usage.models import Event

# Only a store-wide meter has unattributed events, and only an item can be priced on one.
_POLICIES = Prepared(
    lambda: Item.objects.filter(subscription=given("subscription"), tariff_fields__isnull=True).values_list(
        "price__meter", "price__late_events", "since"
    )
)


def take_up_events(subscription: Subscription) -> None:
    """The caller holds the subscription's lock."""
    customer = subscription.customer
    policies = _POLICIES.rows(subscription=subscription.pk)
    if not policies:
        return
    theirs = Q(customer=customer, external_customer_id=None)
    if customer.external_id:
        theirs |= Q(external_customer_id=customer.external_id)
    priced = (
        Q(meter_id=meter, event_at__gte=since or subscription.billed_from) for meter, _, since in policies
    )
    events = Event.objects.filter(theirs, reduce(or_, priced), segment=None, voided=None)
    if subscription.ends_at:
        events = events.filter(event_at__lt=subscription.ends_at)

    period = subscription.period
    # An event from a period that has closed is a late one, and joins the current period if its price allows.
    take_late = [meter for meter, policy, _ in policies if policy != Price.LateEvents.REJECT]
    events = events.filter(Q(event_at__gte=period.start) | Q(meter_id__in=take_late))
    since = subscription.billed_from
    while first := events.filter(event_at__gte=since).aggregate(at=Min("event_at"))["at"]:
        start, end = (period.start, period.end) if first < period.end else subscription.cycle.around(first)
        segment = subscription.segments.create(starts_at=start, sealed=True, taken_up=next_step())
        attribute_events(events.filter(event_at__gte=since, event_at__lt=end), segment.pk, customer.pk)
        since = end
