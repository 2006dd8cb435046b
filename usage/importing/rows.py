"""From a file's record to a reading, with an id that is the same whenever the row is."""

import hashlib
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from decimal import Decimal
from functools import lru_cache
from itertools import chain
from typing import Any
from unicodedata import is_normalized

import msgspec

from catalog.foundation.refusals import Invalid, Refusal
from catalog.numbers import plain
from catalog.stores.api.parsing import check_storable, parse_json
from usage.importing.headings import ADDRESSES, COLUMNS, OURS, Headings, squeezed
from usage.importing.keys import AS_WRITTEN, MeterKeys, as_saved_again, check_not_floated
from usage.importing.occurrences import Occurrences
from usage.importing.slips import as_first_reported, check_headings, is_exported, looks_meant_for
from usage.importing.tables import Record
from usage.importing.values import (
    Conventions,
    check_not_rounded,
    means_no_value,
    precision_of,
    read_moment,
    read_number,
)
from usage.ingest.decoding import legible, tidy_metadata
from usage.ingest.readings import Cause, Reading, Rejected

LONGEST = {
    "subscription_id": 48,
    "customer_id": 48,
    "event_name": 64,
    "external_id": 128,
    "external_customer_id": 128,
}
COARSE = {timedelta(minutes=1): "m", timedelta(days=1): "d"}
# Rows repeat their names and their metadata. What was made of so many is kept, if they are no longer than that.
REMEMBERED, SHORT = 10_000, 500


def _text(cell: Any) -> Any:
    """A workbook's cell as a CSV file would have it."""
    if isinstance(cell, str):
        return cell.strip()
    if isinstance(cell, float):
        return plain(Decimal(repr(cell)))
    if isinstance(cell, datetime) and cell.time() == datetime.min.time():
        cell = cell.date()
    return cell.isoformat() if isinstance(cell, date) else cell


@dataclass(slots=True)
class Row:
    reading: Reading
    # Why it must not be stored. It is a duplicate all the same if it has been.
    doubt: str = ""
    # Set when its id is derived: its time, and how finely that was written.
    at: datetime | None = None
    precision: timedelta = timedelta()


def metadata_in(cell: Any) -> dict[str, Any] | None:
    """A `metadata` cell as an object. None if it is plain text."""
    if isinstance(cell, str) and cell.startswith(("{", "[")):
        with suppress(Refusal):
            cell = parse_json(cell.encode())
        if not isinstance(cell, dict):
            raise Invalid("looks like JSON, but is not a JSON object; check its quotes", "metadata")
    if not isinstance(cell, dict):
        return None
    check_storable(cell, "metadata")
    return {key: _text(value) for key, value in cell.items() if value is not None}


def _as_identified(metadata: Iterable[tuple[str, str]]) -> bytes:
    pairs = sorted((as_saved_again(key.lower()), as_saved_again(value)) for key, value in metadata)
    return msgspec.json.encode(pairs)


_as_identified_again = lru_cache(REMEMBERED)(_as_identified)


def _written(at: datetime) -> str:
    """As `isoformat` writes a time in UTC, but sooner."""
    return f"{msgspec.to_builtins(at)[:-1]}+00:00" if type(at) is datetime else at.isoformat()


def _length_as_text(fields: dict[str, Any]) -> int | None:
    """None unless every cell is text. It also checks that they can be stored."""
    try:
        whole = "".join(fields) + "".join(fields.values())
    except TypeError:
        check_storable(fields)
        return None
    if not whole.isascii() or "\0" in whole:
        check_storable(fields)
    return len(whole)


class RowReader:
    """`time_column` is where the file has its times, if anywhere."""

    def __init__(
        self,
        conventions: Conventions,
        meter_keys: Iterable[str],
        occurrences: Occurrences,
        keys: MeterKeys | None = None,
        time_column: str = "",
    ) -> None:
        self.conventions, self.occurrences, self.keys, self.time_column = (
            conventions,
            occurrences,
            keys,
            time_column,
        )
        # Headings are read in any case and spacing, but a meter looks for its key in one.
        self.meter_keys = set(meter_keys)
        self.spelling = {squeezed(key): key for key in sorted(self.meter_keys) if squeezed(key)}
        mapped = Headings(conventions.columns).mapped
        self.settled = set(mapped.values())
        # A heading that was given another name may have been given a misspelt one.
        self.kept = {
            ours
            for theirs, ours in mapped.items()
            if theirs in (ours.lower(), ours.lower().removesuffix(" (theirs)"))
        }
        self._name_again = lru_cache(REMEMBERED)(self._name)
        self._metadata_again = lru_cache(REMEMBERED)(self._metadata)
        self._check_headings = lru_cache(100)(
            lambda names: check_headings(dict.fromkeys(names), self.settled)
        )
        self._not_metadata = {*COLUMNS, *(set(OURS) - self.meter_keys)}

    def _name(self, cell: Any, field: str) -> str:
        if field != "event_name" and self._is_empty(cell):
            return ""
        value = _text(cell)
        if type(value) not in (str, int, Decimal):
            raise Invalid("must be text", field)
        if len(text := str(value)) > LONGEST[field]:
            raise Invalid(f"is longer than {LONGEST[field]} characters", field)
        check_not_rounded(text, field)
        return text

    def _is_empty(self, cell: Any) -> bool:
        return not self.conventions.as_written and means_no_value(cell)

    def _derived_id(self, row: Row, *, short: bool) -> str:
        reading = row.reading
        pairs = tuple((reading.metadata or {}).items())
        metadata = msgspec.Raw((_as_identified_again if short else _as_identified)(pairs))
        quantity = plain(reading.quantity) if isinstance(reading.quantity, (int, Decimal)) else None
        whose = reading.subscription_id or [reading.customer_id, reading.external_customer_id]
        values = [whose, reading.event_name, quantity, reading.event_at, metadata]
        digest = hashlib.sha256(msgspec.json.encode(values)).digest()[:16]
        # The end says if its time lacked the seconds or the time of day, for a later file that has them.
        return f"import-{digest.hex()}-{self.occurrences.count(digest)}{COARSE.get(row.precision, '')}"

    def _metadata(self, cells: tuple[tuple[str, Any], ...]) -> tuple[dict[str, str], list[Invalid]]:
        """And the doubts about it."""
        rest, doubts = {key: _text(cell) for key, cell in cells}, []
        inner = None
        try:
            inner = metadata_in(rest.get("metadata"))
        except Invalid as doubt:
            doubts.append(doubt)
        if inner is not None:
            del rest["metadata"]
        metadata: dict[str, str] = {}
        for key, value in chain(tidy_metadata(rest).items(), tidy_metadata(inner or {}).items()):
            spelt = key if key in self.meter_keys else self.spelling.get(squeezed(key), key)
            if metadata.get(spelt, value) != value:
                doubts.append(Invalid("is given twice, with different values", spelt))
            metadata[spelt] = value
        return tidy_metadata(metadata) if inner else metadata, doubts

    def _check(self, row: Row, fields: dict[str, Any], decimal_mark: str) -> None:
        reading = row.reading
        if reading.event_at is None and self.time_column not in ("", "event_at"):
            raise looks_meant_for("event_at", self.time_column)
        self._check_headings(tuple(fields))
        if reading.event_at is None and self.time_column:
            raise Invalid("is blank, in a file that gives times", "event_at")
        if not self.conventions.as_written:
            if reading.external_id:
                check_not_floated(reading.external_id, "external_id")
            if customer := reading.external_customer_id:
                check_not_floated(customer, "external_customer_id")
                if not is_normalized("NFC", customer):
                    apart = f"has its accents saved apart from their letters; {AS_WRITTEN}"
                    raise Invalid(apart, "external_customer_id")
            if self.keys:
                self.keys.settle(reading, decimal_mark, self.kept)

    def _reading(
        self, fields: dict[str, Any], *, exported: bool, short: bool
    ) -> tuple[Reading, list[Invalid]]:
        """With its names and its metadata, and the doubts about that."""
        name = self._name_again if short else self._name
        reading = Reading(
            name(fields["event_name"], "event_name") if "event_name" in fields else "", external_id=""
        )
        if "external_id" in fields:
            cell = fields["external_id"]
            reading.external_id = cell if exported else self._name(cell, "external_id")
        cells = tuple([each for each in fields.items() if each[0] not in self._not_metadata])
        metadata, doubts = (self._metadata_again if short else self._metadata)(cells)
        reading.metadata = metadata.copy()
        for field in ADDRESSES:
            if field in fields:
                setattr(reading, field, name(fields[field], field) or None)
        return reading, doubts.copy()

    def _read(self, record: Record) -> Row:
        exported = is_exported(record.fields)
        fields = as_first_reported(record.fields) if exported else record.fields
        length = _length_as_text(fields)
        short = length is not None and length <= SHORT
        reading, doubts = self._reading(fields, exported=exported, short=short)
        if not reading.event_name:
            raise Invalid("is required", "event_name")
        if not (reading.subscription_id or reading.customer_id or reading.external_customer_id):
            raise Invalid(
                "is required, unless the row has a customer_id or an external_customer_id", "subscription_id"
            )
        row = Row(reading)
        mark = self.conventions.decimal_mark or ("." if record.machine_written or exported else "")
        if "quantity" in fields:
            reading.quantity = read_number(fields["quantity"], mark)
        if at := ("event_at" in fields and read_moment(fields["event_at"], self.conventions)) or None:
            reading.event_at = _written(at)
        try:
            self._check(row, fields, mark)
        except Invalid as doubt:
            doubts.append(doubt)
        row.doubt = _words(doubts[0]) if doubts else ""
        if not reading.external_id:
            if at is None:
                needed = "is required in a row with no external_id, or the row would count on every import"
                raise doubts[0] if doubts else Invalid(needed, "event_at")
            row.at, row.precision = at, precision_of(fields["event_at"])
            reading.external_id = self._derived_id(row, short=short)
        return row

    def row(self, record: Record) -> Row | Rejected:
        try:
            if record.problem:
                raise Invalid(record.problem)
            return self._read(record)
        except Invalid as refusal:
            return Rejected(Cause.SHAPE, _words(refusal), legible(record.fields))

    def read(self, record: Record) -> Reading | Rejected:
        row = self.row(record)
        return row if isinstance(row, Rejected) else to_ingest(row)


def to_ingest(row: Row) -> Reading | Rejected:
    return Rejected(Cause.SHAPE, row.doubt, row.reading) if row.doubt else row.reading


def _words(refusal: Invalid) -> str:
    return str(refusal).replace("\0", "").encode(errors="replace").decode()
