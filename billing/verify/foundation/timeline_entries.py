"""The entries of a subscription's timeline: expected periods and invoices, and the ratings of its usage."""

from dataclasses import dataclass, field
from datetime import datetime

from billing.verify.foundation.arithmetic import Facts
from billing.verify.foundation.records import Record

# A start, included, and an end, excluded.
Span = tuple[datetime, datetime]

# The kinds of invoice that end a period, and bill its usage.
PERIOD_CLOSING_KINDS = ("RENEWAL", "PLAN_CHANGE", "CLOSING")


def parse_time(text: str) -> datetime:
    return datetime.fromisoformat(text)


@dataclass(eq=False)
class ExpectedPeriod:
    """A period that the subscription should have.

    A period is a whole billing cycle, a trial, or the part of a cycle between changes of plan.
    """

    number: int
    start: datetime
    end: datetime
    # The length of the whole cycle, against which a shorter period is prorated.
    cycle_seconds: int
    is_trial: bool = False
    # The invoice that closes the period, once one has fallen due.
    closing: "ExpectedInvoice | None" = None
    # True under calendar billing for a first period that starts after its calendar cycle does.
    short_first: bool = False
    # False for a month inside a longer term, whose renewal bills usage but not the term's fees.
    ends_term: bool = True
    # True if the period was cut short because the subscription resumed with a new period.
    restarted: bool = False
    # The ids of metered prices that were removed during the period. They still bill its usage.
    removed: tuple[int, ...] = ()
    # For a trial: each plan that the subscription left for another product, and when it did.
    left: tuple[tuple[Facts, datetime], ...] = ()

    def __post_init__(self) -> None:
        # When the period would have ended had no change cut it short. An event that has arrived by the close
        # belongs to this period if it is stamped before this time.
        self.reach = self.end


@dataclass(frozen=True)
class ExpectedFee:
    """A fixed fee that an invoice should charge."""

    # The plan's item, with its `price_id`, `quantity` and `tariff`. A base fee has no price id.
    item: Facts
    # The time that the fee pays for. None for the final base fee, which pays for no time.
    covers: Span | None
    # The length of the whole term. If set, the fee is prorated by the share of it that `covers` is.
    cycle_seconds: int | None = None
    # True if the prorated fee is rounded half up, and False if it is rounded down.
    half_up: bool = False
    # For a proration item, which a change of items adds: the id that its invoice line stores.
    name: str = ""


@dataclass(eq=False)
class ExpectedInvoice:
    """An invoice that should have been issued."""

    kind: str
    part: ExpectedPeriod
    # The period's start and end as they were when the invoice fell due.
    span: Span
    step: int
    # The subscription's dated terms. For a change of plan or seats, these are the ones before the change.
    terms: Facts
    fees: list[ExpectedFee]
    # The minimum commitment for the period, already prorated.
    commitment: int = 0
    # When the invoice should have been issued. If it closes a period, this is also when the period closed.
    date: datetime | None = None
    # True if a failed payment leaves the period awaiting payment, so that usage goes on accruing to it.
    holds: bool = False
    # The next period or, for a change of plan or seats, the rest of the cycle.
    following: Span | None = None
    # For a change of plan or seats: when it took effect, and whether it starts a new billing cycle.
    at: datetime | None = None
    new_cycle: bool = False
    one_offs: list[Record] = field(default_factory=list)
    # The rating runs of the period that the invoice closes. The first issues it, and later ones may correct
    # it.
    counts: list["RatingRun"] = field(default_factory=list)


@dataclass(frozen=True)
class RatingRun:
    """One occasion on which a period's usage was priced for the invoice that closes it."""

    step: int
    # Which waiting events the run added to the period: OWN for the period's own, at its first close; ACCRUED
    # for usage reported while it awaited payment; LATE for late events that are rebilled; or NONE.
    took: str
    # True for an operator's reissue, which takes the current usage rates and tax.
    repriced: bool
    due: ExpectedInvoice
    # The subscription's dated terms at the time of the run.
    terms: Facts
    # For a run caused by voiding events: the voiding's id, and what became of the invoice. The outcome is
    # REISSUED, SETTLED (so the difference is credited) or NO_INVOICE (it was already void).
    voiding: int | None = None
    outcome: str = ""
    # True if a later period had already been closed.
    overtaken: bool = False


@dataclass(frozen=True)
class MovedPeriodEnd:
    """A move of a period's end, by a new trial end or a resume with a new period.

    The period keeps all the usage that had been reported by then.
    """

    step: int
    part: ExpectedPeriod


@dataclass(frozen=True)
class InterimRating:
    """One occasion on which an open period's usage so far was priced.

    This happens to issue a threshold invoice, or to see whether threshold invoices have billed too much.
    """

    step: int
    part: ExpectedPeriod
    # A copy of `part` as it was at the time, since a later change may move its end.
    part_then: ExpectedPeriod
    terms: Facts
    # The threshold invoice that was issued, or the voiding that caused the rating, if either.
    invoice: Record | None = None
    voiding: Record | None = None
    # When the subscription ended, if that was before the period's end.
    until: datetime | None = None


@dataclass(frozen=True)
class UndoneChange:
    """The reversal of a change of plan or seats whose invoice was not paid."""

    step: int
    # The change's invoice.
    due: ExpectedInvoice
    # The end of `opened`.
    reach: datetime
    # The period that the change opened. A change of seats opens none, so this is then the running period.
    opened: ExpectedPeriod
