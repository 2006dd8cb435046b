"""Attributes events that were stored without a subscription, once a subscription covers their time."""

from functools import reduce
from operator import or_

from django.db.models import Min, Q

from catalog.foundation.database.prepared_querysets import Prepared, placeholder
from catalog.foundation.database.sequence_numbers import next_sequence_number
from catalog.models import Price
from subscriptions.models import Item, Subscription
from usage.ingest.storage import attribute_events
from usage.models import Event

# The meter, late-event policy and start of each metered item. A product's own meters are left out: only a
# store-wide meter can have unattributed events, and only an item can be priced on such a meter.
_POLICIES = Prepared(
    lambda: Item.objects.filter(
        subscription=placeholder("subscription"), tariff_fields__isnull=True
    ).values_list("price__meter", "price__late_events", "since")
)


def attribute_events_to_subscription(subscription: Subscription) -> None:
    """Gives the subscription those of its customer's unattributed events that its items bill.

    The events go into new, sealed segments, one for each period. The caller holds the subscription's lock.
    """
    customer = subscription.customer
    policies = _POLICIES.rows(subscription=subscription.pk)
    if not policies:
        return
    of_customer = Q(customer=customer, external_customer_id=None)
    if customer.external_id:
        of_customer |= Q(external_customer_id=customer.external_id)
    priced = (
        Q(meter_id=meter, event_at__gte=since or subscription.billed_from) for meter, _, since in policies
    )
    events = Event.objects.filter(of_customer, reduce(or_, priced), segment=None, voided=None)
    if subscription.ends_at:
        events = events.filter(event_at__lt=subscription.ends_at)

    period = subscription.period
    # An event from a period that has closed is late. It joins the current period, unless its price rejects
    # late events.
    meters_taking_late = [meter for meter, policy, _ in policies if policy != Price.LateEvents.REJECT]
    events = events.filter(Q(event_at__gte=period.start) | Q(meter_id__in=meters_taking_late))
    since = subscription.billed_from
    while first := events.filter(event_at__gte=since).aggregate(at=Min("event_at"))["at"]:
        start, end = (period.start, period.end) if first < period.end else subscription.cycle.bounds_at(first)
        segment = subscription.segments.create(starts_at=start, sealed=True, taken_up=next_sequence_number())
        attribute_events(events.filter(event_at__gte=since, event_at__lt=end), segment.pk, customer.pk)
        since = end
