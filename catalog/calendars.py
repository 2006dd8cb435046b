"""Which intervals fit the calendar and monthly usage, and which time zones there are."""

from functools import cache
from zoneinfo import available_timezones

from django.db import connection

from catalog.foundation.refusals import Invalid
from catalog.models import Interval


@cache
def zones() -> frozenset[str]:
    """Those that PostgreSQL knows too, since it counts usage by their days."""
    with connection.cursor() as cursor:
        cursor.execute("SELECT name FROM pg_timezone_names")
        named = available_timezones().intersection(row[0] for row in cursor.fetchall())
    # It would read a name such as CET as a fixed offset.
    return frozenset({"UTC", *(name for name in named if "/" in name)})


def zone_choices() -> list[tuple[str, str]]:
    return [(name, name.replace("_", " ")) for name in ("UTC", *sorted(zones() - {"UTC"}))]


def check_zone(name: str) -> None:
    if name != "UTC" and name not in zones():
        raise Invalid(f"'{name[:64]}' is not an IANA time zone, such as Europe/Berlin", "timezone")


def check_calendar(interval: str, count: int) -> None:
    if 12 % count if interval == Interval.MONTHLY else count > 1:
        raise Invalid(
            "can be CALENDAR only for one day, week or year, or for 1, 2, 3, 4, 6 or 12 months", "anchor"
        )


def is_longer_than_a_month(interval: str, count: int) -> bool:
    return interval == Interval.YEARLY or (interval == Interval.MONTHLY and count > 1)
