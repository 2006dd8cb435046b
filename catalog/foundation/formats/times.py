"""Reads and writes timestamps and the ends of date ranges."""

import re
from datetime import UTC, datetime, tzinfo

import msgspec
from dateutil.relativedelta import relativedelta

from catalog.foundation.refusals import Invalid

_TIMESTAMP = re.compile(
    r"\d{4}-\d\d-\d\d[Tt ]\d\d:\d\d(?::\d\d(?:[.,]\d+)?)?(?:[Zz]|[+-]\d\d(?::?[0-5]\d)?)?", re.ASCII
).fullmatch
_from_json = msgspec.json.Decoder(datetime).decode
_DATE = re.compile(r"\d{4}-\d\d-\d\d", re.ASCII).fullmatch

# Leaves room to count periods on from any accepted time.
EARLIEST = datetime(1970, 1, 1, tzinfo=UTC)
LATEST = datetime(9000, 1, 1, tzinfo=UTC)


def _in_any_form(text: str) -> datetime:
    """Parses any form of ISO timestamp that we accept. Raises ValueError for other text."""
    # msgspec is far quicker, but takes fewer forms, and would round what is finer than a microsecond.
    if text.isascii() and text[26:27] in "Zz+-" and "\\" not in text:
        try:
            return _from_json(f'"{text}"')
        except msgspec.DecodeError:
            pass
    return datetime.fromisoformat(text.upper() if _TIMESTAMP(text) else "")


def parse_timestamp(text: str) -> datetime | None:
    """Returns a full ISO 8601 timestamp in UTC, or None for other text. One with no offset is read as UTC."""
    try:
        moment = _in_any_form(text)
        if moment.tzinfo is UTC:
            return moment
        return moment.astimezone(UTC) if moment.tzinfo else moment.replace(tzinfo=UTC)
    except (ValueError, OverflowError):
        return None


def read_time(text: str, field: str | None = None) -> datetime:
    """Reads a timestamp, or a date as its midnight in UTC. Raises `Invalid` for anything else."""
    moment = parse_timestamp(f"{text}T00:00" if _DATE(text) else text)
    if moment is None:
        raise Invalid("is not a valid ISO timestamp", field)
    if not EARLIEST <= moment < LATEST:
        raise Invalid(f"must be between the years {EARLIEST.year} and {LATEST.year - 1}", field)
    return moment


def read_bound(text: str | None, field: str, zone: tzinfo = UTC) -> datetime | None:
    """Reads the start or the end of a report's range, which may be a timestamp, a date or a month.

    A date or a month begins at midnight in `zone`. A month that ends the range is included whole:
    `to=2027-03` gives 1 April.
    """
    if not text:
        return None
    if re.fullmatch(r"\d{4}-\d\d", text):
        first = read_time(f"{text}-01", field)
        if field.endswith("to"):
            first += relativedelta(months=1)
        return first.replace(tzinfo=zone).astimezone(UTC)
    moment = read_time(text, field)
    return moment.replace(tzinfo=zone).astimezone(UTC) if _DATE(text) else moment


def iso(moment: datetime, timespec: str = "milliseconds") -> str:
    return moment.astimezone(UTC).isoformat(timespec=timespec).replace("+00:00", "Z")


def whole_second(moment: datetime) -> datetime:
    return moment.replace(microsecond=0)


def check_range(start: datetime | None, end: datetime | None) -> tuple[datetime, datetime]:
    """Returns the range with a missing end set to `EARLIEST` or `LATEST`. Refuses an end before the start."""
    if start and end and end < start:
        raise Invalid("must not be before the start", "to")
    return start or EARLIEST, end or LATEST
