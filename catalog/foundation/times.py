"""Times as text, in and out."""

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
    """Raises ValueError if it is no timestamp."""
    # msgspec is far quicker, but takes fewer forms, and would round what is finer than a microsecond.
    if text.isascii() and text[26:27] in "Zz+-" and "\\" not in text:
        try:
            return _from_json(f'"{text}"')
        except msgspec.DecodeError:
            pass
    return datetime.fromisoformat(text.upper() if _TIMESTAMP(text) else "")


def parse_timestamp(text: str) -> datetime | None:
    """A full ISO-8601 timestamp, read as UTC when it has no offset. None if it is not one."""
    try:
        moment = _in_any_form(text)
        if moment.tzinfo is UTC:
            return moment
        return moment.astimezone(UTC) if moment.tzinfo else moment.replace(tzinfo=UTC)
    except (ValueError, OverflowError):
        return None


def read_time(text: str, field: str | None = None) -> datetime:
    """A timestamp, or a date meaning its midnight in UTC."""
    moment = parse_timestamp(f"{text}T00:00" if _DATE(text) else text)
    if moment is None:
        raise Invalid("is not a valid ISO timestamp", field)
    if not EARLIEST <= moment < LATEST:
        raise Invalid(f"must be between the years {EARLIEST.year} and {LATEST.year - 1}", field)
    return moment


def read_bound(text: str | None, field: str, zone: tzinfo = UTC) -> datetime | None:
    """An end of a report's range. A date begins at midnight in the zone, and a month as `to` is included."""
    if not text:
        return None
    if re.fullmatch(r"\d{4}-\d\d", text):
        first = read_time(f"{text}-01", field) + relativedelta(months=int(field.endswith("to")))
        return first.replace(tzinfo=zone).astimezone(UTC)
    moment = read_time(text, field)
    return moment.replace(tzinfo=zone).astimezone(UTC) if _DATE(text) else moment


def iso(moment: datetime, timespec: str = "milliseconds") -> str:
    return moment.astimezone(UTC).isoformat(timespec=timespec).replace("+00:00", "Z")


def whole_second(moment: datetime) -> datetime:
    return moment.replace(microsecond=0)


def check_range(start: datetime | None, end: datetime | None) -> tuple[datetime, datetime]:
    """An open end is as far as a time can be."""
    if start and end and end < start:
        raise Invalid("must not be before the start", "to")
    return start or EARLIEST, end or LATEST
