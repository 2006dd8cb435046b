"""Turns a file's records into incoming events.

A row with no `external_id` gets an id derived from its values, so that importing it again gives a
duplicate.
"""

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
from catalog.numbers import decimal_text
from catalog.stores.api.parsing import check_storable, parse_json
from usage.importing.headings import COLUMNS, KNOWN_COLUMNS, OWNER_COLUMNS, Headings, comparable_name
from usage.importing.meter_keys import AS_WRITTEN_HINT, MeterKeys, canonical_value, check_not_saved_as_float
from usage.importing.occurrences import OccurrenceCounter
from usage.importing.row_checks import check_headings, fields_from_export, is_exported, misnamed_column_error
from usage.importing.tables import Record
from usage.importing.values import (
    ImportOptions,
    check_not_rounded,
    means_no_value,
    precision_of,
    read_moment,
    read_number,
)
from usage.ingest.decoding import normalize_metadata, salvage_identifiers
from usage.ingest.incoming import IncomingEvent, Rejected, RejectionCause

LONGEST_BY_COLUMN = {
    "subscription_id": 48,
    "customer_id": 48,
    "event_name": 64,
    "external_id": 128,
    "external_customer_id": 128,
}
# The suffix of a derived id whose time was written only to the minute, or only to the day.
PRECISION_SUFFIXES = {timedelta(minutes=1): "m", timedelta(days=1): "d"}
# Rows repeat their names and metadata, so the parsed forms are cached: this many entries, and only from rows
# of at most this many characters.
CACHE_SIZE, LONGEST_CACHED_ROW = 10_000, 500


def _text(cell: Any) -> Any:
    """Returns a cell as a CSV file would have it: text is stripped, and floats and dates become text."""
    if isinstance(cell, str):
        return cell.strip()
    if isinstance(cell, float):
        return decimal_text(Decimal(repr(cell)))
    if isinstance(cell, datetime) and cell.time() == datetime.min.time():
        cell = cell.date()
    return cell.isoformat() if isinstance(cell, date) else cell


@dataclass(slots=True)
class ParsedRow:
    """A file's row, parsed into an event."""

    reading: IncomingEvent
    # Why the row must not be stored, if it failed a check. It is still a duplicate if it was stored before.
    doubt: str = ""
    # Set only if the row's id is derived: its time, and the smallest unit that the time was written to.
    at: datetime | None = None
    precision: timedelta = timedelta()


def parse_metadata_cell(cell: Any) -> dict[str, Any] | None:
    """Returns a `metadata` cell as a dictionary, or None if it is plain text. Refuses malformed JSON."""
    if isinstance(cell, str) and cell.startswith(("{", "[")):
        with suppress(Refusal):
            cell = parse_json(cell.encode())
        if not isinstance(cell, dict):
            raise Invalid("looks like JSON, but is not a JSON object; check its quotes", "metadata")
    if not isinstance(cell, dict):
        return None
    check_storable(cell, "metadata")
    return {key: _text(value) for key, value in cell.items() if value is not None}


def _canonical_metadata(metadata: Iterable[tuple[str, str]]) -> bytes:
    """Returns the metadata as it goes into a derived id, in a form that saving the file again does not
    change.
    """
    pairs = sorted((canonical_value(key.lower()), canonical_value(value)) for key, value in metadata)
    return msgspec.json.encode(pairs)


_canonical_metadata_cached = lru_cache(CACHE_SIZE)(_canonical_metadata)


def _iso_utc(at: datetime) -> str:
    """Returns what `isoformat` does for a time in UTC, but faster."""
    return f"{msgspec.to_builtins(at)[:-1]}+00:00" if type(at) is datetime else at.isoformat()


def _length_as_text(fields: dict[str, Any]) -> int | None:
    """Returns the row's length in characters, or None if any cell is not text.

    Also raises `Invalid` if the row has characters that PostgreSQL cannot store.
    """
    try:
        whole = "".join(fields) + "".join(fields.values())
    except TypeError:
        check_storable(fields)
        return None
    if not whole.isascii() or "\0" in whole:
        check_storable(fields)
    return len(whole)


class RowReader:
    """Parses one file's records, in order. It counts equal rows, so that each gets its own derived id.

    `time_column` is the heading under which the file has its times, or "" if it has none.
    """

    def __init__(
        self,
        conventions: ImportOptions,
        meter_keys: Iterable[str],
        occurrences: OccurrenceCounter,
        keys: MeterKeys | None = None,
        time_column: str = "",
    ) -> None:
        self.conventions = conventions
        self.occurrences = occurrences
        self.keys = keys
        self.time_column = time_column
        # A heading may have any case and spacing, but a meter needs its key spelt exactly. `spelling` gives
        # that.
        self.meter_keys = set(meter_keys)
        self.spelling = {comparable_name(key): key for key in sorted(self.meter_keys) if comparable_name(key)}
        mapped = Headings(conventions.columns).mapped
        # The names that the user mapped headings to. These are not questioned as misspelt columns.
        self.settled = set(mapped.values())
        # The headings that the user kept under their own name. Only these are never questioned as a misspelt
        # dimension key, because a heading that was renamed may have been given a misspelt name.
        self.kept = {
            ours
            for theirs, ours in mapped.items()
            if theirs in (ours.lower(), ours.lower().removesuffix(" (theirs)"))
        }
        self._name_cached = lru_cache(CACHE_SIZE)(self._name)
        self._metadata_cached = lru_cache(CACHE_SIZE)(self._metadata)
        self._check_headings = lru_cache(100)(
            lambda names: check_headings(dict.fromkeys(names), self.settled)
        )
        self._not_metadata = {*COLUMNS, *(set(KNOWN_COLUMNS) - self.meter_keys)}

    def _name(self, cell: Any, field: str) -> str:
        """Returns a cell that is an id or an event name, as checked text. An id such as `NULL` gives ""."""
        if field != "event_name" and self._is_empty(cell):
            return ""
        value = _text(cell)
        if type(value) not in (str, int, Decimal):
            raise Invalid("must be text", field)
        if len(text := str(value)) > LONGEST_BY_COLUMN[field]:
            raise Invalid(f"is longer than {LONGEST_BY_COLUMN[field]} characters", field)
        check_not_rounded(text, field)
        return text

    def _is_empty(self, cell: Any) -> bool:
        return not self.conventions.as_written and means_no_value(cell)

    def _derived_id(self, row: ParsedRow, *, short: bool) -> str:
        """Returns an id made of a digest of the row's values, and the number of equal rows so far in the
        file.

        Two equal rows in one file therefore get different ids, and get the same two ids in every import.
        """
        reading = row.reading
        pairs = tuple((reading.metadata or {}).items())
        canonical = _canonical_metadata_cached if short else _canonical_metadata
        metadata = msgspec.Raw(canonical(pairs))
        quantity = decimal_text(reading.quantity) if isinstance(reading.quantity, (int, Decimal)) else None
        owner = reading.subscription_id or [reading.customer_id, reading.external_customer_id]
        values = [owner, reading.event_name, quantity, reading.event_at, metadata]
        digest = hashlib.sha256(msgspec.json.encode(values)).digest()[:16]
        # The suffix records that the time had no seconds or no time of day, in case a later file has them.
        return f"import-{digest.hex()}-{self.occurrences.count(digest)}{PRECISION_SUFFIXES.get(row.precision, '')}"

    def _metadata(self, cells: tuple[tuple[str, Any], ...]) -> tuple[dict[str, str], list[Invalid]]:
        """Merges the extra columns and the `metadata` cell. Returns the metadata, and any problems found in
        it.
        """
        rest, problems = {key: _text(cell) for key, cell in cells}, []
        inner = None
        try:
            inner = parse_metadata_cell(rest.get("metadata"))
        except Invalid as problem:
            problems.append(problem)
        if inner is not None:
            del rest["metadata"]
        metadata: dict[str, str] = {}
        for key, value in chain(normalize_metadata(rest).items(), normalize_metadata(inner or {}).items()):
            spelt = key if key in self.meter_keys else self.spelling.get(comparable_name(key), key)
            if metadata.get(spelt, value) != value:
                problems.append(Invalid("is given twice, with different values", spelt))
            metadata[spelt] = value
        return normalize_metadata(metadata) if inner else metadata, problems

    def _check(self, row: ParsedRow, fields: dict[str, Any], decimal_mark: str) -> None:
        """Raises `Invalid` if the row can be read, but might bill something other than what was meant."""
        reading = row.reading
        if reading.event_at is None and self.time_column not in ("", "event_at"):
            raise misnamed_column_error("event_at", self.time_column)
        self._check_headings(tuple(fields))
        if reading.event_at is None and self.time_column:
            raise Invalid("is blank, in a file that gives times", "event_at")
        if not self.conventions.as_written:
            if reading.external_id:
                check_not_saved_as_float(reading.external_id, "external_id")
            if customer := reading.external_customer_id:
                check_not_saved_as_float(customer, "external_customer_id")
                if not is_normalized("NFC", customer):
                    apart = f"has its accents saved apart from their letters; {AS_WRITTEN_HINT}"
                    raise Invalid(apart, "external_customer_id")
            if self.keys:
                self.keys.normalize_values(reading, decimal_mark, self.kept)

    def _reading(
        self, fields: dict[str, Any], *, exported: bool, short: bool
    ) -> tuple[IncomingEvent, list[Invalid]]:
        """Returns the event with its ids, name and metadata filled in, and any problems with the metadata."""
        name = self._name_cached if short else self._name
        reading = IncomingEvent(
            name(fields["event_name"], "event_name") if "event_name" in fields else "", external_id=""
        )
        if "external_id" in fields:
            cell = fields["external_id"]
            reading.external_id = cell if exported else self._name(cell, "external_id")
        cells = tuple([each for each in fields.items() if each[0] not in self._not_metadata])
        metadata, problems = (self._metadata_cached if short else self._metadata)(cells)
        reading.metadata = metadata.copy()
        for field in OWNER_COLUMNS:
            if field in fields:
                setattr(reading, field, name(fields[field], field) or None)
        return reading, problems.copy()

    def _read(self, record: Record) -> ParsedRow:
        exported = is_exported(record.fields)
        fields = fields_from_export(record.fields) if exported else record.fields
        length = _length_as_text(fields)
        short = length is not None and length <= LONGEST_CACHED_ROW
        reading, problems = self._reading(fields, exported=exported, short=short)
        if not reading.event_name:
            raise Invalid("is required", "event_name")
        if not (reading.subscription_id or reading.customer_id or reading.external_customer_id):
            raise Invalid(
                "is required, unless the row has a customer_id or an external_customer_id", "subscription_id"
            )
        row = ParsedRow(reading)
        decimal_mark = self.conventions.decimal_mark
        if not decimal_mark and (record.machine_written or exported):
            decimal_mark = "."
        if "quantity" in fields:
            reading.quantity = read_number(fields["quantity"], decimal_mark)
        at = None
        if "event_at" in fields:
            at = read_moment(fields["event_at"], self.conventions)
            reading.event_at = _iso_utc(at)
        try:
            self._check(row, fields, decimal_mark)
        except Invalid as problem:
            problems.append(problem)
        row.doubt = _printable(problems[0]) if problems else ""
        if not reading.external_id:
            if at is None:
                needed = "is required in a row with no external_id, or the row would count on every import"
                raise problems[0] if problems else Invalid(needed, "event_at")
            row.at, row.precision = at, precision_of(fields["event_at"])
            reading.external_id = self._derived_id(row, short=short)
        return row

    def row(self, record: Record) -> ParsedRow | Rejected:
        """Parses a record. A row that can be read but fails a check is returned with `doubt` set."""
        try:
            if record.problem:
                raise Invalid(record.problem)
            return self._read(record)
        except Invalid as refusal:
            return Rejected(RejectionCause.SHAPE, _printable(refusal), salvage_identifiers(record.fields))

    def read(self, record: Record) -> IncomingEvent | Rejected:
        """Parses a record straight into what ingest takes: an event or a rejection."""
        row = self.row(record)
        return row if isinstance(row, Rejected) else to_ingest(row)


def to_ingest(row: ParsedRow) -> IncomingEvent | Rejected:
    """Returns the row's event, or a rejection if the row failed a check."""
    return Rejected(RejectionCause.SHAPE, row.doubt, row.reading) if row.doubt else row.reading


def _printable(refusal: Invalid) -> str:
    return str(refusal).replace("\0", "").encode(errors="replace").decode()
