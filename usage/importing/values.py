"""Parses numbers and times as spreadsheets write them. An ambiguous value is refused, never guessed."""

import re
from dataclasses import dataclass, field
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from dateutil import parser

from catalog.foundation.formats.times import parse_timestamp
from catalog.foundation.refusals import Invalid
from catalog.numbers import exact_decimal

# Matches numbers such as 1,500 and 1.500, where the mark could be a decimal or a thousands separator.
_AMBIGUOUS = re.compile(r"-?[1-9]\d{0,2}[.,]\d{3}").fullmatch
# For each decimal mark, a pattern for numbers that may have thousands separators.
_GROUPED = {
    mark: re.compile(
        rf"-?(\d+|[1-9]\d{{0,2}}(?P<gap>[{other} '])\d{{3}}((?P=gap)\d{{3}})*)?(\{mark}\d+)?", re.ASCII
    ).fullmatch
    for mark, other in ((".", ","), (",", "."))
}
_SPACES = str.maketrans("\u00a0\u202f\u2009’−", "   '-")
_ROUNDED = re.compile(r"-?\d([.,]\d+)?E\+\d+").fullmatch
_SCIENTIFIC = re.compile(r"-?(\d+)(?:[.,](\d+))?([eE])([+-]?\d{1,3})", re.ASCII).fullmatch
# The words that databases, spreadsheets and data frames write for an empty cell.
_NO_VALUE = re.compile(
    r"(?i)<?\(?(null|nil|none|nan|-nan|nat|na|n/a|undefined|missing|blank|empty|nothing)\)?>?|\[null]|\\n|-{1,3}|[–—?.]"
    r"|#(n/a|n/a n/a|na|nv|n/d|n/b|н/д|null!|nul!|"
    r"ref!|bezug!|value!|wert!|valeur!|name\?|nom\?|num!|div/0!|error!|spill!)"
    r"|-?1\.#(ind|qnan)|\"\"|''"
).fullmatch
_OFFSET = re.compile(r"\s*(?:Z|UTC|GMT|(?:UTC|GMT)?([+-]\d\d(?::?\d\d)?))$", re.IGNORECASE).search
_DATE = re.compile(r"(\d{1,4})([-/.]) ?(\d{1,2})\2 ?(\d{1,4})\.?", re.ASCII).fullmatch
_CLOCK = re.compile(r"[T ,]+(\d{1,2}):(\d\d)(:\d\d(?:[.,]\d+)?)? ?([AP]M)?$", re.ASCII | re.IGNORECASE).search
_PRECISION = re.compile(r"\d:\d\d(:\d\d(?:[.,](\d+))?)?").search
_TO_PLACES = [timedelta(microseconds=10 ** (6 - places)) for places in range(7)]
# A shortcut for the two commonest forms, which end in 14:23:00Z and 14:23:00.123Z. The key is the characters
# that follow the minutes, the seconds and the milliseconds.
_USUAL_MARKS = {":Z": _TO_PLACES[0], ":.Z": _TO_PLACES[3]}
_NAMED_MONTH = re.compile(
    r"(?=.*\b\d{4}\b)(?=.*\b\d{1,2}(?!\d))(?=.*[A-Za-z]{3})[\w ,./-]+", re.ASCII
).fullmatch


@dataclass(frozen=True)
class ImportOptions:
    """The user's options for reading a file. Values that need an option are refused without it."""

    decimal_mark: str = ""
    # "dmy" or "mdy".
    date_order: str = ""
    # The zone of times that have no offset.
    timezone: str = "UTC"
    encoding: str = ""
    # Maps a heading in the file to a known column or a metadata key, or to "" to leave the column out.
    columns: dict[str, str] = field(default_factory=dict, hash=False)
    # True to accept values as they are, even if they look changed by a spreadsheet or a data frame.
    as_written: bool = False

    def __post_init__(self) -> None:
        try:
            ZoneInfo(self.timezone)
        except (ZoneInfoNotFoundError, ValueError, OSError):
            raise Invalid(f"'{self.timezone}' is not a zone such as Europe/Berlin", "timezone") from None


def means_no_value(cell: object) -> bool:
    """Returns whether the cell is a placeholder for an empty value, such as `NULL`, `nan` or `#N/A`."""
    if isinstance(cell, str):
        return len(cell) < 16 and bool(_NO_VALUE(cell.strip()))
    return isinstance(cell, Decimal) and cell.is_nan()


def _scientific(text: str) -> Decimal | None:
    """Parses scientific notation, or returns None if the text is not in it.

    Python and R write every digit, but a spreadsheet or `%g` keeps only three or six. A number that looks
    shortened in that way, such as `1.23E+11`, is refused.
    """
    if not (parts := _SCIENTIFIC(text)):
        return None
    digits, exponent = len(parts[1] + (parts[2] or "")), int(parts[4])
    short = exponent >= digits if parts[4].startswith("+") else digits >= 3
    as_spreadsheet = (
        parts[3] == "E" and len(parts[4]) > 2 and ((short and digits <= 6) or exponent >= max(digits, 11))
    )
    if as_spreadsheet or (digits == 6 and exponent >= 6):
        raise Invalid(
            f"'{text}' has lost digits to a spreadsheet or to rounding; write the number in full and save again",
            "quantity",
        )
    return exact_decimal(Decimal(text.replace(",", ".")), "quantity")


def check_not_rounded(text: str, field: str) -> None:
    """Refuses an id such as `1.23E+11`, which is what a spreadsheet leaves of a long number."""
    if _ROUNDED(text):
        raise Invalid(
            f"'{text}' has lost digits to a spreadsheet; format the column as text and save again", field
        )


def read_number(cell: object, decimal_mark: str) -> int | Decimal:
    """Parses a quantity. If `decimal_mark` is empty, either mark is accepted, but `1,500` is refused."""
    if not isinstance(cell, str):
        # A workbook stores binary floats. The shortest text that gives the same float is what was typed.
        return exact_decimal(Decimal(repr(cell)) if isinstance(cell, float) else cell, "quantity")
    text = cell.strip()
    if len(text) < 16 and text.isascii() and text.isdigit():
        return int(text)
    text = text.translate(_SPACES).removeprefix("+")
    if (scientific := _scientific(text)) is not None:
        return scientific
    if not decimal_mark and _AMBIGUOUS(text):
        whole, fraction = re.split("[.,]", text)
        raise Invalid(
            f"'{text}' could be {whole}{fraction} or {whole} and a fraction; set the decimal mark", "quantity"
        )
    for mark in decimal_mark or ".,":
        if _GROUPED[mark](text) and text.strip("-"):
            return exact_decimal(Decimal(re.sub(rf"[^-\d{mark}]", "", text).replace(mark, ".")), "quantity")
    with_mark = f" with the decimal mark '{decimal_mark}'" if decimal_mark else ""
    raise Invalid(f"'{text[:40]}' is not a number{with_mark}", "quantity")


def _day(text: str, date_order: str) -> date:
    """Parses a date. Raises `ValueError` if the text is not a date, and `Invalid` if it is ambiguous."""
    if not (parts := _DATE(text)):
        if not _NAMED_MONTH(text):
            raise ValueError
        # Parsing with two different defaults shows whether the text left out any part of the date.
        day, check = (parser.parse(text, default=datetime(2000, n, n, tzinfo=UTC)).date() for n in (1, 3))
        if day != check:
            raise ValueError
        return day
    first = int(parts[1])
    second = int(parts[3])
    third = int(parts[4])
    if len(parts[1]) == 4:
        return date(first, second, third)
    if len(parts[4]) != 4:
        raise Invalid(f"'{text}' needs a year of four digits", "event_at")
    if not date_order and first != second and max(first, second) <= 12:
        raise Invalid(f"'{text}' could have the day or the month first; set the date order", "event_at")
    day_first = date_order == "dmy" or (not date_order and first > 12)
    return date(third, second, first) if day_first else date(third, first, second)


def _in_zone(local: datetime, zone: str) -> datetime:
    """Converts a local time to UTC. Refuses a time that a change of the clocks skips or repeats."""
    early, late = (local.replace(tzinfo=ZoneInfo(zone), fold=fold).astimezone(UTC) for fold in (0, 1))
    if early != late:
        raise Invalid(
            f"'{local}' is skipped or repeated in {zone} when the clocks change; give its offset", "event_at"
        )
    return early


def _from_text(text: str, conventions: ImportOptions) -> datetime:
    """Parses a date with an optional time and offset. Raises `ValueError` if the text is not one."""
    zone = _OFFSET(text) if ":" in text else None
    text = text[: zone.start()] if zone else text
    clock, of_day = _CLOCK(text), time()
    if clock:
        hour = int(clock[1])
        if clock[4] and not 1 <= hour <= 12:
            raise ValueError
        if clock[4]:
            hour %= 12
            if clock[4].upper() == "PM":
                hour += 12
        of_day = time.fromisoformat(f"{hour:02}:{clock[2]}{clock[3] or ''}")
    local = datetime.combine(_day(text[: clock.start()] if clock else text, conventions.date_order), of_day)
    if zone is None:
        return _in_zone(local, conventions.timezone)
    return datetime.fromisoformat(f"{local.isoformat()}{zone[1] or 'Z'}").astimezone(UTC)


def read_moment(cell: object, conventions: ImportOptions) -> datetime:
    """Parses an `event_at` cell into a time in UTC, or raises `Invalid`."""
    try:
        if isinstance(cell, datetime) and cell.tzinfo:
            return cell.astimezone(UTC)
        if isinstance(cell, date):
            return _in_zone(
                cell if isinstance(cell, datetime) else datetime.combine(cell, time()), conventions.timezone
            )
        text = str(cell).strip()
        if (conventions.timezone == "UTC" or text.endswith("Z")) and (moment := parse_timestamp(text)):
            return moment
        return _from_text(text.translate(_SPACES), conventions)
    except (ValueError, OverflowError):
        raise Invalid(
            f"'{str(cell)[:40]}' is not a date and time, such as 2027-03-04T14:23:00Z", "event_at"
        ) from None


def precision_of(cell: object) -> timedelta:
    """Returns the smallest unit that a time is written to, from a day down to a microsecond.

    A cell that is already a `datetime`, as in a workbook, counts as precise to the second at least.
    """
    if isinstance(cell, datetime):
        if cell.microsecond % 1000:
            return timedelta(microseconds=1)
        if cell.microsecond:
            return timedelta(milliseconds=1)
        return timedelta(seconds=1)
    text = str(cell)
    if text.find(":") == 13 and (usual := _USUAL_MARKS.get(text[16:20:3] + text[23:])):
        return usual
    if not (clock := _PRECISION(text, text.find(":") - 1)):
        return timedelta(days=1)
    if clock[1] is None:
        return timedelta(minutes=1)
    return _TO_PLACES[min(6, len(clock[2] or ""))]
