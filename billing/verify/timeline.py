"""Which periods and invoices a subscription should have had, from its dated terms alone."""

from dataclasses import dataclass, field
from datetime import datetime

from billing.verify.arithmetic import Facts, cycle_at, seconds
from billing.verify.findings import Report
from billing.verify.history import History
from billing.verify.records import Row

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

    def __post_init__(self) -> None:
        # Where it would have ended had no change cut it short. Events stamped before this are its own.
        self.reach = self.end


@dataclass(frozen=True)
class Fee:
    item: Facts
    covers: Span | None
    # Of the cycle, where it covers only a part.
    cycle_seconds: int | None = None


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
    """A trial's end has moved. It keeps whatever had been reported."""

    step: int
    part: Part


@dataclass(frozen=True)
class Undo:
    step: int
    due: Due
    # The end of the period that the change had opened.
    reach: datetime


def _fixed(plan: Facts) -> list[Facts]:
    return [item for item in plan["items"] if item["tariff"]]


class Timeline:
    def __init__(self, subscription: Row, history: History, report: Report) -> None:
        self.subscription, self.history = subscription, history
        self.report = report.on(f"subscription {subscription.public_id}")
        self.stored = {period.number: period for period in subscription.periods}
        self.parts: list[Part] = []
        # In order: rows of terms, invoices due with no usage, counts, and changes undone.
        self.moves: list[Row | Due | Count | Undo | Keep] = []
        self.dues: list[Due] = []
        # Periods before this one were closed before terms were dated.
        self.first_number = 1
        self.terms: Facts = {}
        self.paused = self.ended = False
        self.change: tuple[Due, datetime] | None = None

        counts = [Row(**count, period=period) for period in subscription.periods for count in period.counts]
        # Those that wait for a renewal or a closing invoice.
        self.one_offs: list[Row] = []
        for entry in sorted(
            [*subscription.terms, *subscription.one_offs, *counts], key=lambda entry: entry.step
        ):
            if hasattr(entry, "facts"):
                self._take_terms(entry)
            elif hasattr(entry, "invoice_now"):
                self._take_one_off(entry)
            elif entry.period.number >= self.first_number:
                self._take_count(entry)

    @property
    def part(self) -> Part:
        return self.parts[-1]

    def _is_final(self, end: datetime) -> bool:
        return bool(self.terms["ends_at"] and moment(self.terms["ends_at"]) <= end)

    def _cycle(self, at: datetime) -> Span:
        return cycle_at(self.anchor, self.terms["plan"]["interval"], at)

    def _open(self, number: int, span: Span, cycle: Span | None = None, *, is_trial: bool = False) -> None:
        self.parts.append(Part(number, *span, seconds(*(cycle or span)), is_trial))

    def _owe(self, kind: str, step: int, terms: Facts, fees: list[Fee]) -> Due:
        part = self.part
        self.dues.append(due := Due(kind, part, (part.start, part.end), step, terms, fees))
        if kind in CLOSES:
            part.closing = due
            committed = terms["commitment"] * seconds(part.start, part.end) // part.cycle_seconds
            due.commitment = 0 if part.is_trial else committed
        else:
            self.moves.append(due)
        if kind in ("RENEWAL", "CLOSING"):
            due.one_offs = [each for each in self.one_offs if (each.deleted_step or step) >= step]
            self.one_offs = []
        return due

    def _take_one_off(self, charge: Row) -> None:
        if not charge.invoice_now:
            self.one_offs.append(charge)
            return
        # It belongs to no period, and the subscription may have none left that is open.
        due = Due(
            "ONE_OFF",
            Part(0, charge.created_at, charge.created_at, 1),
            (charge.created_at,) * 2,
            charge.step,
            self.terms,
            [],
        )
        due.one_offs, due.date = [charge], charge.created_at
        self.moves.append(due)

    def _move_trial_end(self, row: Row) -> None:
        part, end = self.part, moment(self.terms["trial_end"])
        self.report.check("being in a trial when its end was moved", part.is_trial and not part.closing, True)
        self.anchor = part.end = part.reach = end
        part.cycle_seconds = seconds(part.start, end)
        self.moves.append(Keep(row.step, part))

    def _close(self, row: Row) -> None:
        part = self.part
        part.end = min(part.end, max(part.start, row.since.replace(microsecond=0)))
        self._owe("CLOSING", row.step, self.terms, []).date = row.since

    def _take_terms(self, row: Row) -> None:
        before, self.terms = self.terms, row.facts
        self.moves.append(row)
        self._check_prices(row, before)
        if row.cause == "UPGRADE":
            self._take_over()
        elif row.cause == "START":
            self._start(row)
        elif row.cause == "CHANGE":
            self._change(row, before)
        elif row.cause == "UNDO":
            self._undo(row)
        else:
            self.report.check(f"its plan from {row.since:%Y-%m-%d}", self.terms["plan"], before["plan"])
        if row.cause == "TRIAL":
            self._move_trial_end(row)
        elif row.cause == "CLOSE":
            self._close(row)
        if (
            row.cause == "RESUME"
            and self.parts
            and row.since > self.part.end
            and not self._is_final(self.part.end)
        ):
            self.anchor = row.since.replace(microsecond=0)
        self.paused = {"PAUSE": True, "RESUME": False}.get(row.cause, self.paused)
        if row.cause in ("CANCEL", "END"):
            self.ended = True
        for part in self.parts[-1:] if row.cause == "CANCEL" else ():
            if part.end <= row.since and not part.closing and part.number in self.stored:
                self.report.on_period(self.subscription, part.number, part.end).differs(
                    "its invoice", None, "issued"
                )

    def _check_prices(self, row: Row, before: Facts) -> None:
        """A fee is agreed once, at a price of the catalog's, and kept from then on."""
        if row.cause in ("UPGRADE", "UNDO") or any(
            checkout.step is None for checkout in self.subscription.checkouts
        ):
            return
        known = [
            (plan["product_id"], item["tariff"])
            for plan in (before.get("plan"), before.get("next_plan"))
            if plan
            for item in plan["items"]
        ]
        for plan in filter(None, (row.facts["plan"], row.facts["next_plan"])):
            for item in _fixed(plan):
                if (plan["product_id"], item["tariff"]) not in known and not self.history.was_offered(
                    plan, item
                ):
                    self.report.differs("the fee agreed", item["tariff"], "a price of its product")

    def _take_over(self) -> None:
        period, status = self.terms["period"], self.terms["status"]
        span = moment(period["start"]), moment(period["end"])
        self.anchor = moment(self.terms["anchor"])
        self.paused, self.ended = status == "PAUSED", status == "CANCELLED"
        self.first_number = period["number"] + (period["state"] != "OPEN")
        if period["state"] == "OPEN":
            cycle_seconds = period["cycle_seconds"] or seconds(*span)
            self.parts.append(Part(period["number"], *span, cycle_seconds, period["is_trial"]))
        elif not self.ended and not self._is_final(span[1]):
            self._open(self.first_number, self._cycle(span[1]))

    def _start(self, row: Row) -> None:
        started, billed_from = moment(self.terms["started_at"]), moment(self.terms["billed_from"])
        trial_end = self.terms["trial_end"] and moment(self.terms["trial_end"])
        self.anchor = trial_end or started
        in_trial = bool(trial_end and billed_from < trial_end)
        span = (started, trial_end) if in_trial else self._cycle(billed_from)
        self._open(1, span, is_trial=in_trial)
        if items := _fixed(self.terms["plan"]):
            free = {"price_id": None, "quantity": 1, "tariff": {"model": "FLAT"}}
            fees = [Fee(item, span) for item in ([free] if in_trial else items)]
            self._owe("SIGNUP", row.step, self.terms, fees).date = row.since

    def _change(self, row: Row, before: Facts) -> None:
        part, plan, anchor = self.part, self.terms["plan"], self.anchor
        at = max(row.since.replace(microsecond=0), part.start)
        new_cycle = plan["interval"] != before["plan"]["interval"]
        if new_cycle:
            self.anchor = part.end if part.is_trial else at
        if part.is_trial:
            return
        cycle = self._cycle(at)
        rest = (at, cycle[1])
        fees = [Fee(item, rest, seconds(*cycle)) for item in plan["items"]]
        if plan["product_id"] == before["plan"]["product_id"]:
            due = self._owe("QUANTITY_CHANGE", row.step, before, fees)
        else:
            part.end = at
            due = self._owe("PLAN_CHANGE", row.step, before, fees)
            self._open(part.number + 1, rest, cycle)
        due.following, due.date = rest, row.since
        due.at, due.new_cycle, self.change = at, new_cycle, (due, anchor)

    def _undo(self, row: Row) -> None:
        if self.change is None:  # The change was made before terms were dated.
            return
        (due, self.anchor), self.change = self.change, None
        self.report.check("its plan after the change was undone", self.terms["plan"], due.terms["plan"])
        self.moves.append(Undo(row.step, due, self.part.end))
        if due.kind == "PLAN_CHANGE":
            self.parts.pop()
            self.part.end, self.part.closing = self.part.reach, None

    def _renew(self, step: int) -> Due:
        part, terms = self.part, self.terms
        final = self._is_final(part.end)
        if self.paused and not final:
            self.report.on_period(self.subscription, part.number, part.end).differs(
                "its renewal", "issued", "none while paused"
            )
        if final:
            charged = (
                terms["final_base_fee"]
                and self.history.settings(step)["final_base_fee"]
                and not part.is_trial
            )
            due = self._owe(
                "RENEWAL", step, terms, [Fee(item, None) for item in _fixed(terms["plan"]) if charged]
            )
            due.holds = True
            return due
        plan = terms["next_plan"] or terms["plan"]
        if plan["interval"] != terms["plan"]["interval"]:
            self.anchor = self._cycle(part.end)[0]
        self.terms = {**terms, "plan": plan}
        following = self._cycle(part.end)
        due = self._owe("RENEWAL", step, terms, [Fee(item, following) for item in _fixed(plan)])
        due.holds = terms["holds_failed_period"] and plan["product_id"] == terms["plan"]["product_id"]
        due.following = following
        self._open(part.number + 1, following)
        return due

    def _take_count(self, count: Row) -> None:
        part = next((part for part in self.parts if part.number == count.period.number), None)
        due = part.closing if part else None
        if part and due is None and count.took == "OWN" and not self.ended:
            due = self._renew(count.step)
            due.date = count.period.closed_at
        if (
            due is None
            or (count.took == "OWN") == bool(due.counts)
            or (count.took == "ACCRUED" and not due.holds)
        ):
            self.report.on_period(self.subscription, count.period.number).differs(
                "a count of its usage", count.took, None
            )
            return
        overtaken = any(each.closing for each in self.parts if each.number > due.part.number)
        voided = getattr(count, "voiding", None), getattr(count, "outcome", ""), overtaken
        due.counts.append(made := Count(count.step, count.took, count.repriced, due, self.terms, *voided))
        self.moves.append(made)
