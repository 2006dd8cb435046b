"""Billing cycles. Every boundary is counted from the anchor, so a short month shifts no later one."""

from dataclasses import dataclass
from datetime import datetime, timedelta

from dateutil.relativedelta import relativedelta

DAYS = {"DAILY": 1, "WEEKLY": 7}
MONTHS = {"MONTHLY": 1, "YEARLY": 12}
NOUNS = {"DAILY": "day", "WEEKLY": "week", "MONTHLY": "month", "YEARLY": "year"}


@dataclass(frozen=True)
class Cycle:
    anchor: datetime
    interval: str
    count: int

    def boundary(self, number: int) -> datetime:
        if self.interval in DAYS:
            return self.anchor + timedelta(days=number * self.count * DAYS[self.interval])
        return self.anchor + relativedelta(months=number * self.count * MONTHS[self.interval])

    def around(self, moment: datetime) -> tuple[datetime, datetime]:
        """The start and end of the cycle that holds `moment`, or of the first if it is before the anchor."""
        if self.interval in DAYS:
            number = (moment - self.anchor).days // (self.count * DAYS[self.interval])
        else:
            months = (moment.year - self.anchor.year) * 12 + moment.month - self.anchor.month
            number = months // (self.count * MONTHS[self.interval])
        if number > 0 and self.boundary(number) > moment:
            number -= 1
        number = max(number, 0)
        return self.boundary(number), self.boundary(number + 1)


def every(interval: str, count: int) -> str:
    """Such as "month" or "3 months"."""
    return NOUNS[interval] if count == 1 else f"{count} {NOUNS[interval]}s"
