"""From a file's record to a reading, with an id that is the same whenever the row is."""

import hashlib
import re
import sqlite3
from collections.abc import Iterable
from datetime import date, datetime
from decimal import Decimal
from typing import Any
from unicodedata import normalize

import msgspec

from catalog.foundation.refusals import Invalid
from catalog.numbers import plain
from catalog.stores.api.parsing import check_storable
from usage.importing.files import COLUMNS, REQUIRED, Record
from usage.importing.slips import as_first_reported, check_headings, is_exported
from usage.importing.values import Conventions, check_not_rounded, read_moment, read_number
from usage.ingest.decoding import legible, tidy_metadata
from usage.ingest.readings import Cause, Reading, Rejected

LONGEST = {"subscription_id": 48, "event_name": 64, "external_id": 128}
_PLAIN_NUMBER = re.compile(r"-?\d{1,30}([.,]\d{1,30})?", re.ASCII).fullmatch


class Occurrences:
    """Counts how often each key has come. On disk, so that memory stays flat however long the file is."""

    def __init__(self) -> None:
        self.database = sqlite3.connect("")
        self.database.execute("CREATE TABLE seen (key BLOB PRIMARY KEY, times INTEGER) WITHOUT ROWID")

    def count(self, key: bytes) -> int:
        if self.database.execute("INSERT OR IGNORE INTO seen VALUES (?, 1)", [key]).rowcount:
            return 1
        self.database.execute("UPDATE seen SET times = times + 1 WHERE key = ?", [key])
        return int(self.database.execute("SELECT times FROM seen WHERE key = ?", [key]).fetchone()[0])

    def close(self) -> None:
        self.database.close()


def _text(cell: Any) -> Any:
    """A workbook's cell as a CSV file would have it."""
    if isinstance(cell, str):
        return cell.strip()
    if isinstance(cell, float):
        return plain(Decimal(repr(cell)))
    if isinstance(cell, datetime) and cell.time() == datetime.min.time():
        cell = cell.date()
    return cell.isoformat() if isinstance(cell, date) else cell


def _as_saved_again(value: str) -> str:
    """A spreadsheet turns 1.50 into 1,5 and true into TRUE, and macOS splits accents off. The row must keep its id."""
    if _PLAIN_NUMBER(value):
        return plain(Decimal(value.replace(",", ".")))
    return (
        value.lower() if value.lower() in ("true", "false") else normalize("NFC", value.replace("\r\n", "\n"))
    )


class RowReader:
    def __init__(self, conventions: Conventions, meter_keys: Iterable[str], occurrences: Occurrences) -> None:
        self.conventions, self.occurrences = conventions, occurrences
        # Headings are read in any case, but a meter looks for its key in one.
        self.spelling = {key.lower(): key for key in meter_keys}

    def _name(self, fields: dict[str, Any], field: str) -> str:
        value = _text(fields.get(field, ""))
        if type(value) not in (str, int):
            raise Invalid("must be text", field)
        if not (text := str(value)) and field in REQUIRED:
            raise Invalid("is required", field)
        if len(text) > LONGEST[field]:
            raise Invalid(f"is longer than {LONGEST[field]} characters", field)
        check_not_rounded(text, field)
        return text

    def _derived_id(self, reading: Reading) -> str:
        if reading.event_at is None:
            raise Invalid(
                "is required in a row with no external_id, or the row would count on every import", "event_at"
            )
        metadata = sorted(
            (_as_saved_again(key.lower()), _as_saved_again(value))
            for key, value in (reading.metadata or {}).items()
        )
        quantity = plain(reading.quantity) if isinstance(reading.quantity, int | Decimal) else None
        values = [reading.subscription_id, reading.event_name, quantity, reading.event_at, metadata]
        digest = hashlib.sha256(msgspec.json.encode(values)).digest()[:16]
        return f"import-{digest.hex()}-{self.occurrences.count(digest)}"

    def _read(self, record: Record) -> Reading:
        exported = is_exported(record.fields)
        fields = as_first_reported(record.fields) if exported else record.fields
        check_storable(fields)
        check_headings(fields)
        rest = {key: _text(value) for key, value in fields.items() if key not in COLUMNS}
        if isinstance(rest.get("metadata"), dict):
            rest |= rest.pop("metadata")
        reading = Reading(
            self._name(fields, "event_name"),
            external_id=self._name(fields, "external_id"),
            subscription_id=self._name(fields, "subscription_id"),
            metadata=tidy_metadata({self.spelling.get(key, key): value for key, value in rest.items()}),
        )
        if "quantity" in fields:
            mark = self.conventions.decimal_mark or ("." if record.machine_written or exported else "")
            reading.quantity = read_number(fields["quantity"], mark)
        if "event_at" in fields:
            reading.event_at = read_moment(fields["event_at"], self.conventions).isoformat()
        reading.external_id = reading.external_id or self._derived_id(reading)
        return reading

    def read(self, record: Record) -> Reading | Rejected:
        try:
            if record.problem:
                raise Invalid(record.problem)
            return self._read(record)
        except Invalid as refusal:
            reason = str(refusal).replace("\0", "").encode(errors="replace").decode()
            return Rejected(Cause.SHAPE, reason, legible(record.fields))
