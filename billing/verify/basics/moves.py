"""What a subscription's timeline is made of."""

from dataclasses import dataclass, field
from datetime import datetime

from billing.verify.basics.arithmetic import Facts
from billing.verify.basics.records import Row

Span = tuple[datetime, datetime]

# The kinds of invoice that end a period, and bill its usage.
CLOSES = ("RENEWAL", "PLAN_CHANGE", "CLOSING")


def moment(text: str) -> datetime:
    return datetime.fromisoformat(text)


@dataclass(eq=False)
class Part:
    """A period: a whole cycle, a trial, or the part of a cycle that lies between changes of plan."""

    number: int
    start: datetime
    end: datetime
    cycle_seconds: int
    is_trial: bool = False
    closing: "Due | None" = None
    # Whether the calendar made it short, and whether fees fall due at its end.
    short_first: bool = False
    ends_term: bool = True
    restarted: bool = False
    # The ids of metered prices that were removed during it.
    removed: tuple[int, ...] = ()
    # Of a trial: each plan that it left for another product, and when.
    left: tuple[tuple[Facts, datetime], ...] = ()

    def __post_init__(self) -> None:
        # Where it would have ended had no change cut it short. Events stamped before this are its own.
        self.reach = self.end


@dataclass(frozen=True)
class Fee:
    item: Facts
    covers: Span | None
    # Of the cycle, where it covers only a part.
    cycle_seconds: int | None = None
    half_up: bool = False
    # Of a part of a fee that a change of items made.
    name: str = ""


@dataclass(eq=False)
class Due:
    """An invoice that should have been issued."""

    kind: str
    part: Part
    span: Span
    step: int
    # As they were just before it.
    terms: Facts
    fees: list[Fee]
    commitment: int = 0
    # When it was to be issued, which is when any period that it closes closed.
    date: datetime | None = None
    # Whether its failure holds the period, and the period that comes after it.
    holds: bool = False
    following: Span | None = None
    # For a change: its time, and whether it begins a new cycle.
    at: datetime | None = None
    new_cycle: bool = False
    one_offs: list[Row] = field(default_factory=list)
    counts: list["Count"] = field(default_factory=list)


@dataclass(frozen=True)
class Count:
    """A time when a period's usage was priced."""

    step: int
    took: str
    repriced: bool
    due: Due
    terms: Facts
    # Where events were voided: by what, and what became of the invoice.
    voiding: int | None = None
    outcome: str = ""
    # Whether the next period had been priced by then.
    overtaken: bool = False


@dataclass(frozen=True)
class Keep:
    """A period's end has moved. It keeps whatever had been reported."""

    step: int
    part: Part


@dataclass(frozen=True)
class Glance:
    """A time when an open period's usage was priced: for a threshold invoice, or to look for a surplus."""

    step: int
    part: Part
    part_then: Part
    terms: Facts
    invoice: Row | None = None
    voiding: Row | None = None
    # Where the subscription had ended before the period did.
    until: datetime | None = None


@dataclass(frozen=True)
class Undo:
    step: int
    due: Due
    # The end of the period that the change had opened.
    reach: datetime
    opened: Part
