"""Checks for rows that can be read, but that would bill something twice or at the wrong time.

For example, a row with a `timestamp` column and no `event_at` would be stamped with the time of the import.
"""

import re
from collections.abc import Callable, Container, Iterable
from datetime import date, datetime, time
from difflib import get_close_matches
from functools import lru_cache
from typing import Any

from catalog.foundation.formats.spreadsheets import unescape_formula
from catalog.foundation.refusals import Invalid, Refusal
from catalog.stores.api.parsing import parse_json
from usage.importing.headings import COLUMNS, KNOWN_COLUMNS
from usage.importing.tables import Record

# A row is valid without these columns, so no other check would notice that a heading is misspelt.
OPTIONAL = ("quantity", "event_at", "external_id")
WORDS_FOR_TIME = ("timestamp", "time", "date", "datetime")
WORDS_FOR_YEAR = ("year", "jahr", "année", "annee", "año", "ano", "anno", "jaar", "år", "rok", "год", "年")

# A bare number is taken for a time only if that time is within this many years of today.
NEAR_YEARS = 2

_NUMBER = re.compile(r"\d{1,20}([.,]\d{1,12})?([eE]\+?\d\d?)?", re.ASCII).fullmatch
_COMPACT = re.compile(r"\d{4}(0[1-9]|1[0-2])[0-3]\d(\d\d){0,3}").fullmatch
# Matches dates and times in any language: a time of day, three numbers with one separator, or a year and
# another number among words.
_TIME = re.compile(
    r"""(?x) .*(?<![\d:.])\d{1,2}:[0-5]\d(:[0-5]\d([.,]\d+)?)?(?![\d:]).*
    | \d{8}T\d{4}.*
    | \d{4}([-/.])\ ?\d{1,2}\3\ ?\d{1,2}\.?([T\s,].*)?
    | \d{1,2}([-/.])\ ?\d{1,2}\5\ ?(\d\d|\d{4})\.?([\s,].*)?
    | \d{1,2}[-/\ ][^\W\d]{3,9}\.?([-/\ ]\d\d)?
    | (\D{2,16}\s)?\d{1,2}(?!\d)\D{1,24}(?<=[\s,.\-/月])2[05]\d\d\D{0,8}
    | \D{0,4}(20\d\d|\d{1,3}(?=[年년]))(?:[年년]|\.?\s)\D{0,16}\d{1,2}(\D{1,8}\d{1,2})?\D{0,8}
    | \d{1,2}/[^\W\d]{3}/\d{4}:\d\d:.*
    | 20\d\d[-/](0[1-9]|1[0-2]|W\d\d|Q[1-4]) | (0[1-9]|1[0-2])/20\d\d
    | /Date\(\d+.*
    """
).fullmatch
_EVENT_ID = re.compile(r"uev_\w{24}").fullmatch


@lru_cache(maxsize=1000)
def _resembles(heading: str) -> str | None:
    """Returns the optional column that this heading was probably meant to be, if any."""
    if heading in WORDS_FOR_TIME:
        return "event_at"
    return next(iter(get_close_matches(heading, OPTIONAL, n=1, cutoff=0.85)), None)


def misnamed_column_error(meant: str, heading: str) -> Invalid:
    """Returns the error for a row that lacks the column `meant`, but seems to have it under `heading`."""
    return Invalid(
        f"is missing, and '{heading}' looks meant for it; {column_mapping_hint(heading, meant)}", meant
    )


def column_mapping_hint(heading: str, meant: str) -> str:
    return f"rename that column, or give --column '{heading}={meant}', or '{heading}={heading}' to keep it as metadata"


def check_headings(fields: dict[str, Any], settled: Container[str] = ()) -> None:
    """Raises `Invalid` if the row lacks an optional column but has a similar heading that is not in
    `settled`.
    """
    for heading in fields:
        meant = _resembles(heading)
        if meant and meant not in fields and heading not in settled:
            raise misnamed_column_error(meant, heading)


def _reads_as_time(cell: object, now: datetime) -> bool:
    """Returns whether the cell looks like a date or a time.

    A bare number does only if it would be near today when read as YYYYMMDD, as Unix time in seconds or a
    smaller unit, or as a spreadsheet's count of days.
    """
    if isinstance(cell, date | time):
        return True
    text = str(cell).strip()
    if len(text) > 60:
        return False
    if not _NUMBER(text):
        return bool(_TIME(text))
    number, seconds = float(text.replace(",", ".")), now.timestamp()
    if _COMPACT(text) and abs(int(text[:4]) - now.year) <= NEAR_YEARS:
        return True
    # A spreadsheet's day 25569 is 1 January 1970.
    as_seconds = [number / scale for scale in (1, 1e3, 1e6, 1e9)] + [(number - 25569) * 86400]
    return any(abs(each - seconds) < NEAR_YEARS * 366 * 86400 for each in as_seconds)


def find_time_column(
    records: Iterable[Record], name: Callable[[str], str], settled: Container[str], now: datetime
) -> str:
    """Returns the heading under which the file has its times, or "" if it has none.

    That is `event_at` if the file has it, and otherwise the first metadata column that looks like a time.
    Reading stops as soon as the answer is known.
    """
    candidate, seen = "", None
    for record in records:
        if record.headings != seen:
            seen = record.headings
            if "event_at" in map(name, seen):
                return "event_at"
        candidate = candidate or next(
            (
                heading
                for heading in record.headings
                if (column := name(heading)) in record.fields
                and column not in KNOWN_COLUMNS
                and column not in settled
                and (_reads_as_time(record.fields[column], now) or column in WORDS_FOR_YEAR)
            ),
            "",
        )
        # Each line of JSON has its own keys, so a later line may still have `event_at`.
        if candidate and not record.machine_written:
            break
    return candidate


def is_exported(fields: dict[str, Any]) -> bool:
    """Returns whether the row comes from Meterbook's own export of events."""
    return "received_at" in fields and bool(_EVENT_ID(str(fields.get("id"))))


def fields_from_export(fields: dict[str, Any]) -> dict[str, Any]:
    """Turns a row of Meterbook's own export back into the fields that its event was reported with.

    Raises `Invalid` if the event was voided, or if it would not be recognised as a duplicate.
    """
    if fields.get("voided_at"):
        raise Invalid("is set, and a voided event is not imported", "voided_at")
    external_id = unescape_formula(str(fields.get("external_id", "")))
    # An import strips the blanks around a value, which would turn this id into a different one.
    if not external_id or external_id != external_id.strip():
        raise Invalid(
            "is missing or has blanks around it, so this exported event would count twice", "external_id"
        )
    try:
        metadata = parse_json(str(fields.get("metadata", "")).encode())
    except Refusal:
        metadata = None
    if not isinstance(metadata, dict):
        raise Invalid("must be a JSON object in an exported event", "metadata")
    known = {name: fields[name] for name in COLUMNS if name in fields}
    name = unescape_formula(str(fields.get("event_name", "")))
    return known | {"event_name": name, "external_id": external_id, "metadata": metadata}
