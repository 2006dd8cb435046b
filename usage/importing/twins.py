"""Finding the event that an earlier import made of a row with no id, when the row no longer gives the same id.

The file may have been saved again, or read in another way before. So rows are compared with the events themselves,
each of which stands for one row at most.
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

from catalog.foundation.refusals import Invalid
from catalog.foundation.steps import next_step
from catalog.foundation.times import EARLIEST, iso
from catalog.numbers import plain
from subscriptions.models import Customer, Subscription
from usage.importing.headings import CUSTOMER_COLUMNS, IGNORED, Headings, is_index, squeezed
from usage.importing.keys import as_saved_again
from usage.importing.rows import COARSE, Row, metadata_in
from usage.importing.values import means_no_value
from usage.ingest.decoding import tidy_metadata
from usage.ingest.readings import Reading
from usage.ingest.storage import STANDS

MICROSECOND, DAY = timedelta(microseconds=1), timedelta(days=1)
# Columns of row numbers that have a heading.
NUMBERINGS = {"", "index", "level0", "row", "rownumber", "rowid", "rownames", "x"}
_UNITS = {mark: unit for unit, mark in COARSE.items()}
_LEFT_OUT = {squeezed(column) for column in CUSTOMER_COLUMNS}

# Version 0.1.0 also took a word for an empty cell as an id. All of those are short.
_EARLIER = f"""
    SELECT event.customer_id, meter.event_name, event.metadata::text, event.event_at, subscription.public_id,
           event.external_id, event.quantity
    FROM unnest(%(customers)s::int[], %(days)s::date[]) AS wanted (customer, day), LATERAL (
        SELECT * FROM usage_event event
        WHERE customer_id = wanted.customer AND event_at >= wanted.day::timestamp AT TIME ZONE 'UTC'
          AND event_at < (wanted.day + 1)::timestamp AT TIME ZONE 'UTC' AND id < %(before)s
          AND {STANDS}
          AND (external_id ^@ 'import-' OR (length(external_id) < 12 AND external_id !~ '[2-9]')) OFFSET 0
    ) event
    JOIN catalog_meter meter ON meter.id = event.meter_id
    LEFT JOIN usage_segment segment ON segment.id = event.segment_id
    LEFT JOIN subscriptions_subscription subscription ON subscription.id = segment.subscription_id
"""
_TABLE = """
    CREATE TABLE earlier (likeness BLOB, at INTEGER, unit INTEGER, subscription TEXT, id TEXT, quantity TEXT);
    CREATE INDEX by_likeness ON earlier (likeness, at);
    CREATE INDEX by_id ON earlier (id);
"""
_FITS = (
    "SELECT rowid, at FROM earlier WHERE likeness = :likeness AND quantity = coalesce(:quantity, quantity)"
)
_THEIRS = "AND (subscription IS NULL OR subscription = coalesce(:subscription, subscription))"
_SEARCHES = (
    f"SELECT rowid, at FROM earlier WHERE id = :id AND likeness = :likeness {_THEIRS}",
    f"{_FITS} {_THEIRS} AND at = :at LIMIT 1",
    # The row's time was cut short, or rounded to the second. Or else the event's was cut short.
    f"{_FITS} {_THEIRS} AND at >= :at - :unit / 2 * (:unit <= 1000000) AND at < :at + :unit ORDER BY at < :at LIMIT 1",
    f"{_FITS} {_THEIRS} AND at IN (:minute, :midnight) AND unit > :unit AND :at - at < unit LIMIT 1",
)


def _micros(moment: datetime) -> int:
    return (moment - EARLIEST) // MICROSECOND


class Twins:
    def __init__(self, store_id: int, headings: Headings, encoding: str, zone: ZoneInfo) -> None:
        self.store_id, self.headings, self.zone = store_id, headings, zone
        self.misread = "" if encoding.lower().startswith("utf") else encoding
        self.before = next_step()  # What this import stores is no twin.
        self.customers: dict[str, int | None] = {}
        self.days_read: set[tuple[int, date]] = set()
        self.any = False
        self.database = sqlite3.connect("")
        self.database.executescript(_TABLE)

    def close(self) -> None:
        self.database.close()

    def _likeness(self, customer: int, name: str, metadata: Mapping[str, str]) -> bytes:
        facts = sorted(
            (squeezed(key), as_saved_again(value))
            for key, value in metadata.items()
            if value
            and not (means_no_value(value) or is_index(key) or squeezed(key) in _LEFT_OUT)
            and not (squeezed(key) in NUMBERINGS and value.isdecimal())
        )
        return hashlib.blake2s(msgspec.json.encode([customer, name, facts]), digest_size=16).digest()

    def _as_read_today(self, stored: Mapping[str, str]) -> dict[str, str]:
        """An event's metadata under today's options. Version 0.1.0 read any code page as Windows-1252."""
        metadata = {self.headings.name(key): value for key, value in stored.items()}
        metadata.pop(IGNORED, None)
        if self.misread:
            with suppress(UnicodeError):
                metadata = {
                    key: value.encode("cp1252").decode(self.misread) for key, value in metadata.items()
                }
        with suppress(Invalid):
            if (inner := metadata_in(metadata.get("metadata"))) is not None:
                del metadata["metadata"]
                metadata |= tidy_metadata(inner)
        return metadata

    def _read_days(self, days: set[tuple[int, date]]) -> None:
        if not (new := days - self.days_read):
            return
        self.days_read |= new
        wanted: dict[str, Any] = {
            "customers": [each for each, _ in new],
            "days": [day for _, day in new],
            "before": self.before,
        }
        # A pooler would hand the cursor on with the connection, at the end of a transaction.
        with transaction.atomic(), connection.chunked_cursor() as cursor:
            cursor.execute(_EARLIER, wanted)
            while some := cursor.fetchmany(1000):
                for customer, name, text, at, subscription, external_id, quantity in some:
                    if external_id.startswith("import-") or means_no_value(external_id):
                        metadata = self._as_read_today(msgspec.json.decode(text or "{}"))
                        unit = _UNITS.get(external_id[-1], MICROSECOND) // MICROSECOND
                        facts = (
                            self._likeness(customer, name, metadata),
                            _micros(at),
                            unit,
                            subscription,
                            external_id,
                        )
                        self.database.execute(
                            "INSERT INTO earlier VALUES (?, ?, ?, ?, ?, ?)", (*facts, plain(quantity))
                        )
                        self.any = True

    def _find_customers(self, wanted: set[str]) -> None:
        if not (names := wanted - self.customers.keys()):
            return
        if len(self.customers) > 100_000:
            self.customers.clear()
            names = wanted
        self.customers |= dict.fromkeys(names)
        theirs = Customer.objects.filter(store=self.store_id)
        external = [name.removeprefix(" ") for name in names if name.startswith(" ")]
        self.customers |= Subscription.objects.filter(store=self.store_id, public_id__in=names).values_list(
            "public_id", "customer"
        )
        self.customers |= theirs.filter(public_id__in=names).values_list("public_id", "pk")
        for external_id, pk in theirs.filter(external_id__in=external).values_list("external_id", "pk"):
            self.customers[f" {external_id}"] = pk

    def _claim(self, row: Row, at: datetime, customer: int) -> datetime | None:
        """The time of the earlier event that the row stands for."""
        reading = row.reading
        midnight = at.astimezone(self.zone).replace(hour=0, minute=0, second=0, microsecond=0)
        wanted = {
            "id": reading.external_id,
            "likeness": self._likeness(customer, reading.event_name, reading.metadata or {}),
            "quantity": plain(reading.quantity) if isinstance(reading.quantity, int | Decimal) else None,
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

    def screen(self, rows: Mapping[int, Row]) -> set[int]:
        """The indexes of the duplicates. A row that may be one, by a time that differs, gets a doubt."""
        timed = [
            (index, row, row.at, _addressee(row.reading))
            for index, row in rows.items()
            if row.at and 1970 < row.at.year < 9999
        ]
        self._find_customers({name for _, _, _, name in timed})
        days = {(self.customers[name], at.date()) for _, _, at, name in timed}
        self._read_days({(whose, day + DAY * near) for whose, day in days if whose for near in (-1, 0, 1)})
        duplicates = set()
        for index, row, at, name in timed if self.any else ():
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


def _addressee(reading: Reading) -> str:
    """A blank in front keeps a customer's own id apart from ours."""
    return reading.subscription_id or reading.customer_id or f" {reading.external_customer_id}"
