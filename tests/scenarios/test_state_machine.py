"""Random lives of a subscription, held against a small model that shares no code with the product.

The model knows only which events were acknowledged and which rates there have been.
"""

from datetime import UTC, datetime, timedelta
from itertools import count

import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)

from billing.reports.tracing import trace_events
from usage.models import Event

FACTS = (
    "number",
    "periodStart",
    "periodEnd",
    "subtotal",
    "taxAmount",
    "carriedAmount",
    "total",
    "creditApplied",
    "lines",
)


class Life(RuleBasedStateMachine):
    open_shop = None

    @initialize(holds=st.booleans(), trial=st.sampled_from([0, 0, 3]), base=st.sampled_from([0, 1000]))
    def sign_up(self, holds, trial, base):
        self.shop, self.now = type(self).open_shop(), datetime(2027, 3, 1, tzinfo=UTC)
        self.shop.put("/tax-rates/DE", {"rate": "0.19"})
        self.plans = [
            self.shop.product(fee, [{"unitPrice": 2}], billingInterval="WEEKLY") for fee in (base, 2500)
        ]
        customer = self.shop.customer(billing={"country": "DE"})
        self.sub = self.shop.sign_up(customer, self.plans[0], holdsFailedPeriod=holds, trialDays=trial)
        self.acknowledged, self.rates, self.issued, self.granted, self.cap = {}, {2}, {}, 0, None
        self.serial = count()

    def attempt(self, method, path, body=None):
        assert self.shop.send(method, path, body).status_code in (200, 201, 400)

    @rule(quantity=st.sampled_from([0, 7, 20, 333]), minutes=st.sampled_from([None, None, -600, 45]))
    def report(self, quantity, minutes):
        name, before = f"e{next(self.serial)}", self.sub.current
        at = minutes and (self.now + timedelta(minutes=minutes)).isoformat()
        receipt = self.sub.try_report(quantity, at, external_id=name)
        assert receipt["accepted"] + len(receipt["rejected"]) == 1
        if receipt["accepted"]:
            self.acknowledged[name] = quantity
            after = self.sub.current
            assert self.cap is None or after["usageAmount"] <= max(self.cap, before["usageAmount"])

    @precondition(lambda self: self.acknowledged)
    @rule(data=st.data())
    def report_again(self, data):
        name = data.draw(st.sampled_from(sorted(self.acknowledged)))
        assert self.sub.try_report(999, external_id=name)["duplicates"] == 1

    @rule(hours=st.sampled_from([5, 24, 72, 168, 168]))
    def wait(self, hours):
        state, known = self.sub.read(), len(self.sub.invoices)
        due = state["status"] in ("ACTIVE", "TRIALING") and state["nextChargeAt"]
        projected = due and self.shop.get(f"{self.sub.path}/upcoming-invoice")
        self.now += timedelta(hours=hours)
        self.shop.advance_to(self.now.isoformat())
        if due and datetime.fromisoformat(due) <= self.now:
            invoice = self.sub.invoices[known]
            assert (invoice["total"], invoice["lines"]) == (projected["total"], projected["lineItems"])

    @rule(card=st.sampled_from(["pm_card_ok", "pm_card_declined", "pm_card_lost_reply"]))
    def set_card(self, card):
        self.sub.card(card)

    @rule(rate=st.sampled_from([1, 3, 5]), plan=st.integers(0, 1))
    def edit_price(self, rate, plan):
        self.rates.add(rate)
        self.shop.patch(
            f"/products/{self.plans[plan]['id']}/meters/{self.plans[plan]['meters'][0]['id']}",
            {"unitPrice": rate},
        )

    @rule(action=st.sampled_from(["pause", "resume", "resume", "cancel", "reactivate"]))
    def act(self, action):
        self.attempt("POST", f"{self.sub.path}/{action}")

    @precondition(lambda self: len(self.issued) > 3)
    @rule()
    def cancel_now(self):
        self.attempt("POST", f"{self.sub.path}/cancel", {"immediate": True})

    @rule(amount=st.sampled_from([30, 1170]), days=st.sampled_from([2, 90]))
    def grant(self, amount, days):
        self.sub.grant(amount, expiresAt=(self.now + timedelta(days=days)).isoformat())

    @rule(kind=st.sampled_from(["PERCENTAGE", "FIXED"]), duration=st.sampled_from(["ONCE", "FOREVER"]))
    def apply_coupon(self, kind, duration):
        coupon = self.shop.post(
            "/coupons", {"code": f"C{next(self.serial)}", "type": kind, "value": 35, "duration": duration}
        )
        self.attempt("PATCH", self.sub.path, {"couponCode": coupon["code"]})

    @rule(cap=st.sampled_from([None, 60, 900]))
    def set_cap(self, cap):
        self.cap = self.shop.put(f"{self.sub.path}/limits", {"spendCap": cap})["spendCap"]

    @rule(plan=st.integers(0, 1), when=st.sampled_from(["IMMEDIATELY", "END_OF_PERIOD"]))
    def change_plan(self, plan, when):
        self.attempt(
            "POST",
            f"{self.sub.path}/change",
            {"product_id": self.plans[plan]["id"], "proration_behavior": when},
        )

    @invariant()
    def the_promises_hold(self):
        state, invoices = self.sub.read(), self.sub.invoices
        assert state["parkedReason"] is None
        events = list(
            Event.objects.filter(customer__public_id=self.sub.customer_id).select_related("segment")
        )
        assert sorted((e.external_id, e.quantity) for e in events) == sorted(self.acknowledged.items())

        live = [invoice for invoice in invoices if invoice["status"] != "VOID"]
        usage = [line for invoice in live for line in invoice["lines"] if line["kind"] == "USAGE"]
        assert all(line["amount"] in {line["quantity"] * rate for rate in self.rates} for line in usage)
        elsewhere = [t for t in trace_events(events) if not t.verdict.startswith("Billed")]
        assert sum(line["quantity"] for line in usage) + sum(t.event.quantity for t in elsewhere) == sum(
            self.acknowledged.values()
        )
        assert state["status"] != "CANCELLED" or not any(t.verdict.startswith("Waiting") for t in elsewhere)

        paid = sorted(
            invoice["amountDue"] for invoice in live if invoice["status"] == "PAID" and invoice["amountDue"]
        )
        unknown = self.sub.row.attempts.filter(check_at__isnull=False).values_list("amount", flat=True)
        assert sorted(self.sub.charges) == sorted([*paid, *unknown])

        assert [invoice["number"] for invoice in invoices] == list(range(1, len(invoices) + 1))
        for invoice in invoices:
            assert invoice["taxAmount"] == (invoice["subtotal"] * 19 + 50) // 100
            facts = [invoice[name] for name in FACTS]
            assert self.issued.setdefault(invoice["id"], facts) == facts


@pytest.mark.parametrize("lives", [3, pytest.param(10, marks=pytest.mark.ci)])
def test_the_five_promises_hold_through_random_lives(open_shop, lives):
    Life.open_shop = staticmethod(open_shop)
    run_state_machine_as_test(Life, settings=settings(max_examples=lives, stateful_step_count=30))
