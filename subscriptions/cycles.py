"""Works out when billing cycles start and end.

Every boundary is counted from the anchor, so a short month shifts no later one: monthly cycles from 31
January end on 28 February and then on 31 March.
"""

from dataclasses import dataclass, replace
from datetime import UTC, datetime, time, timedelta
from zoneinfo import ZoneInfo

from dateutil.relativedelta import relativedelta

DAYS = {"DAILY": 1, "WEEKLY": 7}
MONTHS = {"MONTHLY": 1, "YEARLY": 12}
NOUNS = {"DAILY": "day", "WEEKLY": "week", "MONTHLY": "month", "YEARLY": "year"}


@dataclass(frozen=True)
class Cycle:
    """A schedule of cycles from `anchor`, each `count` days, weeks, months or years long.

    The cycles are numbered from 0.
    """

    anchor: datetime
    interval: str
    count: int
    # Set only for calendar billing: the time zone whose midnights end the cycles. The first cycle is then
    # just the rest of the calendar period that the anchor is in.
    zone: str = ""

    def _length_of(self, number: int) -> relativedelta:
        """Returns the length of `number` cycles."""
        if self.interval in DAYS:
            return relativedelta(days=number * self.count * DAYS[self.interval])
        return relativedelta(months=number * self.count * MONTHS[self.interval])

    def _whole_start(self, number: int) -> datetime:
        """Returns the start of cycle `number`. With calendar billing, cycle 0 may start before the anchor."""
        if not self.zone:
            return self.anchor + self._length_of(number)
        zone = ZoneInfo(self.zone)
        first = self.anchor.astimezone(zone).date()
        if self.interval in MONTHS:
            # Go back to the start of the month, quarter or other part of the year that the anchor is in.
            months_into_cycle = (first.month - 1) % (self.count * MONTHS[self.interval])
            first = first.replace(month=first.month - months_into_cycle, day=1)
        elif self.interval == "WEEKLY":
            first -= timedelta(days=first.weekday())
        return datetime.combine(first + self._length_of(number), time(), zone).astimezone(UTC)

    def boundary(self, number: int) -> datetime:
        """Returns the start of cycle `number`, which is never before the anchor."""
        return max(self.anchor, self._whole_start(number))

    def _number_at(self, moment: datetime) -> int:
        """Returns the number of the cycle that contains `moment`. It estimates, and then corrects."""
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

    def bounds_at(self, moment: datetime) -> tuple[datetime, datetime]:
        """Returns the start and end of the cycle that contains `moment`, or of the first if it is earlier."""
        number = self._number_at(moment)
        return self.boundary(number), self.boundary(number + 1)

    def full_seconds_at(self, moment: datetime) -> int:
        """Returns the length in seconds of the cycle that contains `moment`, for proration to divide by.

        For a first cycle that calendar billing makes short, this is the length of the whole calendar period.
        """
        number = self._number_at(moment)
        return (self._whole_start(number + 1) - self._whole_start(number)) // timedelta(seconds=1)

    def for_usage(self, monthly: bool) -> "Cycle":
        """Returns the schedule on which usage is billed: monthly from the same anchor, or else this one."""
        return replace(self, interval="MONTHLY", count=1) if monthly else self

    def changed_to(self, interval: str, count: int, start: datetime) -> "Cycle":
        """Returns the schedule after a change of plan. A new interval counts its cycles from `start`."""
        same = (interval, count) == (self.interval, self.count)
        return self if same else Cycle(start, interval, count, self.zone)


def interval_in_words(interval: str, count: int) -> str:
    """Returns an interval in words, such as "month" or "3 months"."""
    return NOUNS[interval] if count == 1 else f"{count} {NOUNS[interval]}s"
