"""Billing cycles. Every boundary is counted from the anchor, so a short month shifts no later one."""

from dataclasses import dataclass, replace
from datetime import UTC, datetime, time, timedelta
from zoneinfo import ZoneInfo

from dateutil.relativedelta import relativedelta

DAYS = {"DAILY": 1, "WEEKLY": 7}
MONTHS = {"MONTHLY": 1, "YEARLY": 12}
NOUNS = {"DAILY": "day", "WEEKLY": "week", "MONTHLY": "month", "YEARLY": "year"}


@dataclass(frozen=True)
class Cycle:
    anchor: datetime
    interval: str
    count: int
    # For one that follows the calendar: the zone whose midnights end its periods. The first is then short.
    zone: str = ""

    def _step(self, number: int) -> relativedelta:
        if self.interval in DAYS:
            return relativedelta(days=number * self.count * DAYS[self.interval])
        return relativedelta(months=number * self.count * MONTHS[self.interval])

    def _whole_start(self, number: int) -> datetime:
        if not self.zone:
            return self.anchor + self._step(number)
        zone = ZoneInfo(self.zone)
        first = self.anchor.astimezone(zone).date()
        if self.interval in MONTHS:
            first = first.replace(
                month=first.month - (first.month - 1) % (self.count * MONTHS[self.interval]), day=1
            )
        elif self.interval == "WEEKLY":
            first -= timedelta(days=first.weekday())
        return datetime.combine(first + self._step(number), time(), zone).astimezone(UTC)

    def boundary(self, number: int) -> datetime:
        return max(self.anchor, self._whole_start(number))

    def _number(self, moment: datetime) -> int:
        if self.interval in DAYS:
            number = (moment - self.anchor).days // (self.count * DAYS[self.interval])
        else:
            months = (moment.year - self.anchor.year) * 12 + moment.month - self.anchor.month
            number = months // (self.count * MONTHS[self.interval])
        number = max(number, 0)
        while number and self.boundary(number) > moment:
            number -= 1
        while self.zone and self.boundary(number + 1) <= moment:
            number += 1
        return number

    def around(self, moment: datetime) -> tuple[datetime, datetime]:
        """The start and end of the cycle that holds `moment`, or of the first if it is before the anchor."""
        number = self._number(moment)
        return self.boundary(number), self.boundary(number + 1)

    def seconds_around(self, moment: datetime) -> int:
        """The length of that cycle, or of the whole calendar period that it is the rest of."""
        number = self._number(moment)
        return (self._whole_start(number + 1) - self._whole_start(number)) // timedelta(seconds=1)

    def for_usage(self, monthly: bool) -> "Cycle":
        """The periods within these terms."""
        return replace(self, interval="MONTHLY", count=1) if monthly else self

    def changed_to(self, interval: str, count: int, start: datetime) -> "Cycle":
        """Another interval counts its cycles from `start`."""
        same = (interval, count) == (self.interval, self.count)
        return self if same else Cycle(start, interval, count, self.zone)


def every(interval: str, count: int) -> str:
    """Such as "month" or "3 months"."""
    return NOUNS[interval] if count == 1 else f"{count} {NOUNS[interval]}s"
