"""Finds duplicates among rows that have no `external_id`, even when their derived id has changed.

The id changes if the file was saved again with less precise times, or was read with other options before.
So rows are compared with the stored events themselves. Each stored event matches at most one row.
"""

import hashlib
import sqlite3
from collections.abc import Mapping
from contextlib import suppress
from datetime import date, datetime, timedelta
from decimal import Decimal
from typing import Any
from zoneinfo import ZoneInfo

import msgspec
from django.db import connection, transaction

from catalog.foundation.database.sequence_numbers import next_sequence_number
from catalog.foundation.formats.times import EARLIEST, iso
from catalog.foundation.refusals import Invalid
from catalog.numbers import decimal_text
from subscriptions.models import Customer, Subscription
from usage.importing.headings import CUSTOMER_COLUMNS, IGNORED, Headings, comparable_name, is_index
from usage.importing.meter_keys import canonical_value
from usage.importing.rows import PRECISION_SUFFIXES, ParsedRow, parse_metadata_cell
from usage.importing.values import means_no_value
from usage.ingest.decoding import normalize_metadata
from usage.ingest.incoming import IncomingEvent
from usage.ingest.storage import NOT_VOIDED

MICROSECOND, DAY = timedelta(microseconds=1), timedelta(days=1)
# Headings under which a whole number is taken for a row number, and is ignored when rows are compared.
ROW_NUMBER_HEADINGS = {"", "index", "level0", "row", "rownumber", "rowid", "rownames", "x"}
_UNITS = {mark: unit for unit, mark in PRECISION_SUFFIXES.items()}
_LEFT_OUT = {comparable_name(column) for column in CUSTOMER_COLUMNS}

# Reads the events that earlier imports stored with a derived id. Version 0.1.0 also took words such as `NULL`
# for ids, so short ids that could be such a word are read too.
_EARLIER = f"""
    SELECT event.customer_id, meter.event_name, event.metadata::text, event.event_at, subscription.public_id,
           event.external_id, event.quantity
    FROM unnest(%(customers)s::int[], %(days)s::date[]) AS wanted (customer, day), LATERAL (
        SELECT * FROM usage_event event
        WHERE customer_id = wanted.customer AND event_at >= wanted.day::timestamp AT TIME ZONE 'UTC'
          AND event_at < (wanted.day + 1)::timestamp AT TIME ZONE 'UTC' AND id < %(before)s
          AND {NOT_VOIDED}
          AND (external_id ^@ 'import-' OR (length(external_id) < 12 AND external_id !~ '[2-9]')) OFFSET 0
    ) event
    JOIN catalog_meter meter ON meter.id = event.meter_id
    LEFT JOIN usage_segment segment ON segment.id = event.segment_id
    LEFT JOIN subscriptions_subscription subscription ON subscription.id = segment.subscription_id
"""
# `likeness` is the result of `_fingerprint`. `at` is the time and `unit` its precision, both in microseconds.
_TABLE = """
    CREATE TABLE earlier (likeness BLOB, at INTEGER, unit INTEGER, subscription TEXT, id TEXT, quantity TEXT);
    CREATE INDEX by_likeness ON earlier (likeness, at);
    CREATE INDEX by_id ON earlier (id);
"""
_FITS = (
    "SELECT rowid, at FROM earlier WHERE likeness = :likeness AND quantity = coalesce(:quantity, quantity)"
)
_SAME_SUBSCRIPTION = "AND (subscription IS NULL OR subscription = coalesce(:subscription, subscription))"
# The ways to match a row to an earlier event, best first: by derived id, by exact time, and by imprecise
# time.
_SEARCHES = (
    f"SELECT rowid, at FROM earlier WHERE id = :id AND likeness = :likeness {_SAME_SUBSCRIPTION}",
    f"{_FITS} {_SAME_SUBSCRIPTION} AND at = :at LIMIT 1",
    # The row's time is the event's, truncated or rounded to the second.
    f"{_FITS} {_SAME_SUBSCRIPTION} AND at >= :at - :unit / 2 * (:unit <= 1000000) "
    "AND at < :at + :unit ORDER BY at < :at LIMIT 1",
    # The event's time is the row's, truncated to the minute or to the day.
    f"{_FITS} {_SAME_SUBSCRIPTION} AND at IN (:minute, :midnight) "
    "AND unit > :unit AND :at - at < unit LIMIT 1",
)


def _micros(moment: datetime) -> int:
    return (moment - EARLIEST) // MICROSECOND


class DuplicateMatcher:
    """Matches one file's rows to the events of earlier imports.

    Those events are copied into a temporary SQLite table as they are needed, by customer and day.
    """

    def __init__(self, store_id: int, headings: Headings, encoding: str, zone: ZoneInfo) -> None:
        self.store_id, self.headings, self.zone = store_id, headings, zone
        # The file's code page, which version 0.1.0 would have misread as Windows-1252. Empty for Unicode.
        self.misread = "" if encoding.lower().startswith("utf") else encoding
        # Only events with lower ids are matched, so that rows never match what this import itself stores.
        self.before = next_sequence_number()
        # Customers' primary keys by `_owner_key`. None if there is no such customer.
        self.customers: dict[str, int | None] = {}
        self.days_read: set[tuple[int, date]] = set()
        # True once any earlier event has been found.
        self.any = False
        self.database = sqlite3.connect("")
        self.database.executescript(_TABLE)

    def close(self) -> None:
        self.database.close()

    def _fingerprint(self, customer: int, name: str, metadata: Mapping[str, str]) -> bytes:
        """Returns a digest of the customer, event name and metadata, ignoring what saving a file may
        change.
        """
        facts = sorted(
            (comparable_name(key), canonical_value(value))
            for key, value in metadata.items()
            if value
            and not (means_no_value(value) or is_index(key) or comparable_name(key) in _LEFT_OUT)
            and not (comparable_name(key) in ROW_NUMBER_HEADINGS and value.isdecimal())
        )
        return hashlib.blake2s(msgspec.json.encode([customer, name, facts]), digest_size=16).digest()

    def _as_read_today(self, stored: Mapping[str, str]) -> dict[str, str]:
        """Returns a stored event's metadata as this import would have read it, with its mappings and
        encoding.

        Version 0.1.0 read every code page as Windows-1252, so that is undone too.
        """
        metadata = {self.headings.name(key): value for key, value in stored.items()}
        metadata.pop(IGNORED, None)
        if self.misread:
            with suppress(UnicodeError):
                metadata = {
                    key: value.encode("cp1252").decode(self.misread) for key, value in metadata.items()
                }
        with suppress(Invalid):
            if (inner := parse_metadata_cell(metadata.get("metadata"))) is not None:
                del metadata["metadata"]
                metadata |= normalize_metadata(inner)
        return metadata

    def _read_days(self, days: set[tuple[int, date]]) -> None:
        """Copies the earlier imports' events for these (customer id, UTC day) pairs into the temporary
        table.
        """
        if not (new := days - self.days_read):
            return
        self.days_read |= new
        wanted: dict[str, Any] = {
            "customers": [each for each, _ in new],
            "days": [day for _, day in new],
            "before": self.before,
        }
        # The cursor must stay inside one transaction. After it, a pooler may give the connection to another
        # client.
        with transaction.atomic(), connection.chunked_cursor() as cursor:
            cursor.execute(_EARLIER, wanted)
            while some := cursor.fetchmany(1000):
                for customer, name, text, at, subscription, external_id, quantity in some:
                    if external_id.startswith("import-") or means_no_value(external_id):
                        metadata = self._as_read_today(msgspec.json.decode(text or "{}"))
                        unit = _UNITS.get(external_id[-1], MICROSECOND) // MICROSECOND
                        facts = (
                            self._fingerprint(customer, name, metadata),
                            _micros(at),
                            unit,
                            subscription,
                            external_id,
                        )
                        self.database.execute(
                            "INSERT INTO earlier VALUES (?, ?, ?, ?, ?, ?)", (*facts, decimal_text(quantity))
                        )
                        self.any = True

    def _find_customers(self, wanted: set[str]) -> None:
        if not (names := wanted - self.customers.keys()):
            return
        if len(self.customers) > 100_000:
            self.customers.clear()
            names = wanted
        self.customers |= dict.fromkeys(names)
        customers = Customer.objects.filter(store=self.store_id)
        external = [name.removeprefix(" ") for name in names if name.startswith(" ")]
        self.customers |= Subscription.objects.filter(store=self.store_id, public_id__in=names).values_list(
            "public_id", "customer"
        )
        self.customers |= customers.filter(public_id__in=names).values_list("public_id", "pk")
        for external_id, pk in customers.filter(external_id__in=external).values_list("external_id", "pk"):
            self.customers[f" {external_id}"] = pk

    def _claim(self, row: ParsedRow, at: datetime, customer: int) -> datetime | None:
        """Finds an earlier event that matches the row, and returns its time. No other row can then match
        it.
        """
        reading = row.reading
        midnight = at.astimezone(self.zone).replace(hour=0, minute=0, second=0, microsecond=0)
        wanted = {
            "id": reading.external_id,
            "likeness": self._fingerprint(customer, reading.event_name, reading.metadata or {}),
            "quantity": decimal_text(reading.quantity)
            if isinstance(reading.quantity, int | Decimal)
            else None,
            "subscription": reading.subscription_id,
            "at": _micros(at),
            "unit": row.precision // MICROSECOND,
            "minute": _micros(at.replace(second=0, microsecond=0)),
            "midnight": _micros(midnight),
        }
        for search in _SEARCHES:
            if found := self.database.execute(search, wanted).fetchone():
                self.database.execute("DELETE FROM earlier WHERE rowid = ?", [found[0]])
                return EARLIEST + MICROSECOND * int(found[1])
        return None

    def find_duplicates(self, rows: Mapping[int, ParsedRow]) -> set[int]:
        """Returns the indexes of the rows that are duplicates of earlier events.

        A row that matches an event except for the precision of its time may or may not be a duplicate. Its
        `doubt` is set, so that it is rejected.
        """
        timed = [
            (index, row, row.at, _owner_key(row.reading))
            for index, row in rows.items()
            if row.at and 1970 < row.at.year < 9999
        ]
        self._find_customers({name for _, _, _, name in timed})
        days = {(self.customers[name], at.date()) for _, _, at, name in timed}
        self._read_days(
            {
                (customer_id, day + DAY * near)
                for customer_id, day in days
                if customer_id
                for near in (-1, 0, 1)
            }
        )
        duplicates: set[int] = set()
        if not self.any:
            return duplicates
        for index, row, at, name in timed:
            customer = self.customers[name]
            earlier = self._claim(row, at, customer) if customer else None
            if earlier == at:
                duplicates.add(index)
            elif earlier:
                row.doubt = (
                    f"event_at differs only in precision from that of an equal row imported before, {iso(earlier)}; "
                    "if this is another event, give it an external_id"
                )
        return duplicates


def _owner_key(reading: IncomingEvent) -> str:
    """Returns the id that the event is addressed to. An external id gets a leading blank, to tell it from
    ours.
    """
    return reading.subscription_id or reading.customer_id or f" {reading.external_customer_id}"
