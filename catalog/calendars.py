"""The time zones that can be chosen, and the intervals that suit calendar billing or monthly usage."""

from functools import cache
from zoneinfo import available_timezones

from django.db import connection

from catalog.foundation.refusals import Invalid
from catalog.models import Interval


@cache
def time_zone_names() -> frozenset[str]:
    """Returns the names of the time zones that both Python and PostgreSQL know.

    PostgreSQL must know a zone too, because it groups usage by that zone's days.
    """
    with connection.cursor() as cursor:
        cursor.execute("SELECT name FROM pg_timezone_names")
        named = available_timezones().intersection(row[0] for row in cursor.fetchall())
    # Names without a slash are left out, because PostgreSQL would read one such as CET as a fixed offset.
    return frozenset({"UTC", *(name for name in named if "/" in name)})


def zone_choices() -> list[tuple[str, str]]:
    return [(name, name.replace("_", " ")) for name in ("UTC", *sorted(time_zone_names() - {"UTC"}))]


def check_zone(name: str) -> None:
    if name != "UTC" and name not in time_zone_names():
        raise Invalid(f"'{name[:64]}' is not an IANA time zone, such as Europe/Berlin", "timezone")


def check_calendar_interval(interval: str, count: int) -> None:
    """Refuses an interval that cannot follow the calendar, such as 2 weeks or 5 months."""
    fits_calendar = 12 % count == 0 if interval == Interval.MONTHLY else count <= 1
    if not fits_calendar:
        raise Invalid(
            "can be CALENDAR only for one day, week or year, or for 1, 2, 3, 4, 6 or 12 months", "anchor"
        )


def is_longer_than_a_month(interval: str, count: int) -> bool:
    """Returns whether the interval is years or several months. Days and weeks never count, however many."""
    return interval == Interval.YEARLY or (interval == Interval.MONTHLY and count > 1)
