"""Which periods and invoices a subscription should have had, from its dated terms alone."""

from dataclasses import replace
from datetime import datetime
from fractions import Fraction

from billing.verify.basics.arithmetic import Facts, Interval, calendar_at, cycle_at, nearest, seconds
from billing.verify.basics.findings import Report
from billing.verify.basics.history import History
from billing.verify.basics.moves import CLOSES, Count, Due, Fee, Glance, Keep, Part, Span, Undo, moment
from billing.verify.basics.records import Row
from billing.verify.life.items import Layers


def _fixed(plan: Facts) -> list[Facts]:
    return [item for item in plan["items"] if item["tariff"]]


def _with_base_fee(plan: Facts, amount: int) -> Facts:
    fee = {"tariff": {"model": "PER_UNIT", "unit_amount": str(amount)}}
    return {**plan, "items": [item if item["price_id"] else item | fee for item in plan["items"]]}


class Timeline:
    def __init__(self, subscription: Row, voidings: list[Row], history: History, report: Report) -> None:
        self.subscription, self.history = subscription, history
        self.report = report.on(f"subscription {subscription.public_id}")
        self.stored = {period.number: period for period in subscription.periods}
        self.parts: list[Part] = []
        # In order: rows of terms, invoices due with no usage, counts, and changes undone.
        self.moves: list[Row | Due | Count | Undo | Keep | Glance] = []
        self.dues: list[Due] = []
        self.layers = Layers()
        # Periods before this one were closed before terms were dated.
        self.first_number = 1
        self.terms: Facts = {}
        self.paused = self.ended = False
        self.ended_at: datetime | None = None
        self.change: tuple[Due, datetime] | None = None

        counts = [Row(**count, period=period) for period in subscription.periods for count in period.counts]
        early = [each for each in subscription.invoices if each.kind == "THRESHOLD" and not each.replaces_id]
        glances = [Row(step=each.step, invoice=each, voids=None) for each in early]
        glances += [Row(step=each.step, invoice=None, voids=each) for each in voidings if early]
        # Those that wait for a renewal or a closing invoice.
        self.one_offs: list[Row] = []
        for entry in sorted(
            [*subscription.terms, *subscription.one_offs, *counts, *glances], key=lambda entry: entry.step
        ):
            if hasattr(entry, "facts"):
                self._take_terms(entry)
            elif hasattr(entry, "voids"):
                self._glance(entry.step, entry.invoice, entry.voids)
            elif hasattr(entry, "invoice_now"):
                self._take_one_off(entry)
            elif entry.period.number >= self.first_number:
                self._take_count(entry)

    @property
    def part(self) -> Part:
        return self.parts[-1]

    def _glance(self, step: int, invoice: Row | None = None, voiding: Row | None = None) -> None:
        for part in self.parts[-1:]:
            until = self.ended_at and max(part.start, self.ended_at.replace(microsecond=0))
            until = until if until and until < part.end else None
            self.moves.append(Glance(step, part, replace(part), self.terms, invoice, voiding, until))

    def _is_final(self, end: datetime) -> bool:
        return bool(self.terms["ends_at"] and moment(self.terms["ends_at"]) <= end)

    def _whole(self, interval: Interval, at: datetime) -> Span:
        if zone := self.terms.get("calendar"):
            return calendar_at(zone, interval, max(at, self.anchor))
        return cycle_at(self.anchor, interval, at)

    def _term(self, at: datetime) -> Span:
        return self._whole(self.terms["plan"]["interval"], at)

    def _cycle(self, at: datetime) -> Span:
        return self._whole(["MONTHLY", 1], at) if self.terms["plan"].get("monthly") else self._term(at)

    def _from_anchor(self, whole: Span) -> Span:
        return max(whole[0], self.anchor), whole[1]

    def _open_cycle(self, number: int, at: datetime) -> None:
        whole = self._cycle(at)
        self._open(number, self._from_anchor(whole), whole)
        self.part.short_first = self.part.start > whole[0]

    def _fees_of_term(self, at: datetime) -> list[Fee]:
        whole = self._term(at)
        return [
            Fee(item, self._from_anchor(whole), seconds(*whole), True) for item in _fixed(self.terms["plan"])
        ]

    def _open(self, number: int, span: Span, cycle: Span | None = None, *, is_trial: bool = False) -> None:
        self.parts.append(Part(number, *span, seconds(*(cycle or span)), is_trial))
        self.part.ends_term = is_trial or self._term(span[0])[1] == span[1]

    def _owe(self, kind: str, step: int, terms: Facts, fees: list[Fee]) -> Due:
        part = self.part
        self.dues.append(due := Due(kind, part, (part.start, part.end), step, terms, fees))
        if kind in CLOSES:
            part.closing = due
            share = Fraction(terms["commitment"] * seconds(part.start, part.end), part.cycle_seconds)
            committed = nearest(share) if part.short_first and kind == "RENEWAL" else share // 1
            due.commitment = 0 if part.is_trial else committed
        else:
            self.moves.append(due)
        if kind in ("RENEWAL", "CLOSING"):
            due.fees = [*fees, *self.layers.bill(term_ends=part.ends_term)]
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

    def _restart(self, row: Row) -> None:
        part = self.part
        self.anchor = part.end = part.reach = row.since.replace(microsecond=0)
        part.restarted, part.short_first = True, False
        self.moves.append(Keep(row.step, part))

    def _change_items(self, row: Row, before: Facts) -> None:
        part, plan = self.part, self.terms["plan"]
        self.report.check("its plan, but for the items,", {**plan, "items": []}, {**before, "items": []})

        def rivals(one: int, other: int) -> bool:
            prices = [self.history.price(price_id, row.step) or {} for price_id in (one, other)]
            meters, fields, values = (
                len({price.get(name, "") for price in prices})
                for name in ("meter_id", "filter_field", "filter_value")
            )
            return meters == 1 and (fields, values) != (1, 2)

        was, now = (
            {item["price_id"] for item in each["items"] if not item["tariff"]} for each in (before, plan)
        )
        gone = {*part.removed, *(was - now)}
        part.removed = tuple(old for old in gone if not any(rivals(old, new) for new in now - was))
        if not part.is_trial:
            at = max(row.since.replace(microsecond=0), part.start)
            term = self._term(at)
            if fees := self.layers.change(row, before, (at, term[1]), seconds(*term)):
                self._owe("ITEM_CHANGE", row.step, self.terms, fees).date = row.since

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
        elif row.cause.startswith("ITEMS"):
            self._change_items(row, before["plan"])
        else:
            self.report.check(f"its plan from {row.since:%Y-%m-%d}", self.terms["plan"], before["plan"])
        if row.cause == "TRIAL":
            self._move_trial_end(row)
        elif row.cause == "CLOSE":
            self._close(row)
        elif row.cause == "RESTART":
            self._restart(row)
        elif row.cause == "SURPLUS":
            self._glance(row.step)
        if (
            row.cause == "RESUME"
            and self.parts
            and row.since > self.part.end
            and not self._is_final(self.part.end)
        ):
            self.anchor = row.since.replace(microsecond=0)
        self.paused = {"PAUSE": True, "RESUME": False, "RESTART": False}.get(row.cause, self.paused)
        if row.cause in ("CANCEL", "END"):
            self.ended, self.ended_at = True, row.since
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
        if "agreed_amount" in row.facts:
            agreed = _with_base_fee(row.facts["plan"], row.facts["agreed_amount"])
            known += [
                (agreed["product_id"], item["tariff"]) for item in agreed["items"] if not item["price_id"]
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
        if in_trial:
            self._open(1, (started, trial_end), is_trial=True)
        else:
            self._open_cycle(1, billed_from)
        if fees := self._fees_of_term(billed_from):
            free = {"price_id": None, "quantity": 1, "tariff": {"model": "FLAT"}}
            fees = [Fee(free, (started, trial_end))] if in_trial else fees
            self._owe("SIGNUP", row.step, self.terms, fees).date = row.since

    def _change(self, row: Row, before: Facts) -> None:
        part, plan, anchor = self.part, self.terms["plan"], self.anchor
        at = max(row.since.replace(microsecond=0), part.start)
        new_cycle = plan["interval"] != before["plan"]["interval"]
        if new_cycle:
            self.anchor = part.end if part.is_trial else at
        if part.is_trial:
            if plan["product_id"] != before["plan"]["product_id"]:
                part.left += ((before["plan"], at),)
            return
        cycle, term = self._cycle(at), self._term(at)
        rest = (at, cycle[1])
        fees = [Fee(item, (at, term[1]), seconds(*term)) for item in plan["items"]]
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
        self.moves.append(Undo(row.step, due, self.part.end, self.part))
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
                "RENEWAL",
                step,
                terms,
                [Fee(item, None) for item in _fixed(terms["plan"]) if charged and part.ends_term],
            )
            due.holds = True
            return due
        plan = (part.ends_term and terms["next_plan"]) or terms["plan"]
        if part.ends_term and "next_amount" in terms:
            plan = _with_base_fee(plan, terms["next_amount"])
        if plan["interval"] != terms["plan"]["interval"]:
            self.anchor = self._from_anchor(self._cycle(part.end))[0]
        self.terms = {**terms, "plan": plan}
        due = self._owe("RENEWAL", step, terms, self._fees_of_term(part.end) if part.ends_term else [])
        due.holds = terms["holds_failed_period"] and plan["product_id"] == terms["plan"]["product_id"]
        self._open_cycle(part.number + 1, part.end)
        due.following = self.part.start, self.part.end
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
