"""Redacts personal data from a customer's events, in such a way that they still add up to what was billed."""

import secrets
from collections.abc import Collection

from django.db import connection
from django.db.models import Max, Min

from subscriptions.models import Customer
from usage.models import Event, Total
from usage.totals import TotalsRange, rebuild_totals

# A value that a UNIQUE_COUNT meter counted is replaced by a keyed digest, so the count stays the same. The
# key is random and is never stored, so the value cannot be recovered.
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


def redact_event_metadata(customer: Customer, kept_values: Collection[str]) -> None:
    """Removes the metadata and the external customer id from the customer's events, and rebuilds their
    totals.

    Only metadata that decides a bill stays: dimension values in `kept_values`, values that a meter's filter
    declares, and a digest of each counted value. The caller holds the customer's lock.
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
    for totals_range in list(keyed.values_list("segment", "meter").annotate(Min("day"), Max("day"))):
        rebuild_totals(customer.pk, TotalsRange(*totals_range))
