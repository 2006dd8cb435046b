"""A subscription's life: time, changes of plan, pauses and endings."""

from contextlib import suppress
from datetime import timedelta

from hypothesis import strategies as st
from hypothesis.stateful import rule

from billing.invoicing.plan_switching import offer_for
from billing.renewals.plan_changes import change_plan, preview_change
from billing.renewals.sandbox_clock import advance_clock
from billing.selling import lifecycle
from billing.selling.cards import set_sandbox_card
from billing.selling.closing_invoice import cancel_and_bill
from billing.selling.items import Proration, RequestedItemChange, change_items
from catalog.foundation.refusals import Refusal
from catalog.stores.models import Store
from catalog.stores.stores import update_store
from tests.walk.choices import PLAN, WAIT, WHICH, one_of
from tests.walk.stage import Stage


class LifeRules(Stage):
    @rule(seconds=WAIT)
    def lose_the_workers(self, seconds):
        self.store.clock += timedelta(seconds=seconds)
        self.act(Store.objects.filter(pk=self.store.pk).update, clock=self.store.clock)

    @rule(which=WHICH, minutes=one_of(20, 20, 2000))
    def near_the_periods_end(self, which, minutes):
        self.act(advance_clock, self.store, self.subscription(which).period.end - timedelta(minutes=minutes))

    @rule(which=WHICH)
    def wait_for_a_long_period(self, which):
        self.act(advance_clock, self.store, self.subscription(which).period.end)

    @rule(
        setting=one_of(
            ("grace_hours", 0),
            ("grace_hours", 5),
            ("grace_hours", 100),
            ("review_above", 4000),
            ("review_above", None),
        )
    )
    def set_waiting(self, setting):
        self.store = self.act(update_store, self.store, **dict([setting]))

    @rule()
    def approve(self):
        for subscription in [each for each in self.live() if each.renewal_is_waiting(self.now)][:2]:
            self.act(lifecycle.approve_renewal, subscription, self.now)

    @rule(minutes=one_of(0, 20, 3000))
    def move_a_trials_end(self, minutes):
        if trial := self.live().filter(current_period__is_trial=True).first():
            self.act(
                lifecycle.update_subscription,
                trial,
                self.now,
                trial_end=self.now + timedelta(minutes=minutes),
            )

    @rule(which=WHICH, plan=st.none() | PLAN, seats=one_of(1, 2, 3), immediately=one_of(True, True, False))
    def change(self, which, plan, seats, immediately):
        subscription = self.subscription(which)
        product = self.catalog.plans[plan] if plan else subscription.product
        product.refresh_from_db()
        with suppress(Refusal):
            offer = offer_for(subscription, product, seats)
            preview = preview_change(subscription, offer, self.now, immediately=immediately)
            earlier = set(subscription.invoices.all())
            self.act(change_plan, subscription, offer, self.now, immediately=immediately)
            for invoice in set(subscription.invoices.all()) - earlier:
                if not any(each.amount_outstanding for each in earlier):
                    assert preview.bill.total == max(0, invoice.bill.total - preview.unused_time)

    @rule(which=WHICH, plan=st.none() | PLAN, seats=one_of(2, 3))
    def change_with_a_failing_card(self, which, plan, seats):
        set_sandbox_card(self.subscription(which).customer, "pm_card_declined", self.now)
        self.change(which, plan, seats, immediately=True)

    @rule(
        which=WHICH,
        how=one_of(*Proration),
        edits=st.lists(
            st.tuples(one_of(0, 0, 0, 1, 2, 3, 4, None), one_of(0, 1, 2, 3, 5)), min_size=1, max_size=3
        ),
        wait=one_of(0, 30, 7_777),
    )
    def edit_items(self, which, how, edits, wait):
        for extra, quantity in edits:
            subscription, price = (
                self.subscription(which),
                None if extra is None else self.catalog.extras[extra],
            )
            item = subscription.items.filter(price=price).first()
            size = 1 if price and price.meter else quantity
            edit = RequestedItemChange(
                item and item.public_id, price, size or None, bool(item and not quantity)
            )
            self.act(change_items, subscription, [edit], how, self.now)
            if price and price.meter:
                self.report(
                    which,
                    [(price.meter.event_name, 130, None, model) for model in ("large", "small")],
                    "subscription",
                )
            self.wait(wait)

    @rule(which=WHICH, wait=one_of(30, 86_400))
    def restart(self, which, wait):
        self.act(lifecycle.pause, self.subscription(which), self.now)
        self.wait(wait)
        self.act(lifecycle.resume, self.subscription(which), self.now, new_period=True)

    @rule(
        which=WHICH,
        action=one_of("pause", "resume", "resume", "cancel_at_period_end", "reactivate", "cancel_now"),
    )
    def steer(self, which, action):
        self.act(getattr(lifecycle, action), self.subscription(which), self.now)

    @rule(which=WHICH)
    def close(self, which):
        self.act(cancel_and_bill, self.subscription(which), self.now)
