"""Taking up unattributed events, once a subscription covers their time."""

from django.db.models import Min, Q

from subscriptions.models import Subscription
from usage.ingest.storage import attribute_events, open_segment
from usage.models import Event


def take_up_events(subscription: Subscription) -> None:
    """The caller holds the subscription's lock."""
    customer = subscription.customer
    # Only a store-wide meter has unattributed events, and only an item can be priced on one.
    meter_ids = list(
        subscription.items.filter(tariff_fields__isnull=True).values_list("price__meter", flat=True)
    )
    if not meter_ids:
        return
    theirs = Q(customer=customer, external_customer_id=None)
    if customer.external_id:
        theirs |= Q(external_customer_id=customer.external_id)
    events = Event.objects.filter(theirs, segment=None, meter_id__in=meter_ids)
    if subscription.ends_at:
        events = events.filter(event_at__lt=subscription.ends_at)

    period = subscription.period
    since = period.start
    while first := events.filter(event_at__gte=since).aggregate(at=Min("event_at"))["at"]:
        start, end = (period.start, period.end) if first < period.end else subscription.cycle.around(first)
        segment_id = open_segment(subscription.pk, start, None)
        attribute_events(events.filter(event_at__gte=since, event_at__lt=end), segment_id, customer.pk)
        since = end
