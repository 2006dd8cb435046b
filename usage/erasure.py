"""Taking the metadata out of a person's events, so that they still add up to what was billed."""

import secrets
from collections.abc import Collection

from django.db import connection
from django.db.models import Max, Min

from subscriptions.models import Customer
from usage.models import Event, Total
from usage.totals import Stretch, count_again

# A value that was counted becomes a digest under a key that is kept nowhere.
_STRIP = """
    UPDATE usage_event event SET external_customer_id = NULL, metadata = CASE
        WHEN aggregation = 'UNIQUE_COUNT' AND event.metadata ? value_key THEN jsonb_build_object(
            value_key, encode(sha256(convert_to(%(key)s || (event.metadata ->> value_key), 'UTF8')), 'hex')
        )
        WHEN event.metadata ->> dimension_key = ANY(%(kept)s::text[]) THEN jsonb_build_object(
            dimension_key, event.metadata ->> dimension_key
        )
        ELSE (
            SELECT jsonb_object_agg(filter ->> 'field', event.metadata -> (filter ->> 'field'))
            FROM jsonb_array_elements(filters) filter
            WHERE filter -> 'values' ? (event.metadata ->> (filter ->> 'field'))
        )
    END
    FROM catalog_meter meter WHERE meter.id = event.meter_id AND customer_id = %(customer)s
      AND (event.metadata IS NOT NULL OR external_customer_id IS NOT NULL)
"""


def strip_events(customer: Customer, kept_values: Collection[str]) -> None:
    """Only dimension values among `kept_values` stay, and those that a filter declares.

    The caller holds the customer's lock.
    """
    if customer.external_id:
        named = Event.objects.filter(segment=None, customer=None, external_customer_id=customer.external_id)
        named.filter(meter__store=customer.store_id).update(customer=customer)
    with connection.cursor() as cursor:
        cursor.execute(
            _STRIP, {"customer": customer.pk, "kept": list(kept_values), "key": secrets.token_hex()}
        )
    totals = Total.objects.filter(segment__subscription__customer=customer)
    keyed = totals.exclude(meter__dimension_key="", meter__value_key="")
    for stretch in list(keyed.values_list("segment", "meter").annotate(Min("day"), Max("day"))):
        count_again(customer.pk, Stretch(*stretch))
