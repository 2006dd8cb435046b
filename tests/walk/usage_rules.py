"""Events: repeating, capping, voiding and archiving them."""

from datetime import timedelta
from functools import partial

from hypothesis import strategies as st
from hypothesis.stateful import rule

from billing.corrections.voiding import void_events, void_time_range
from billing.reports.exports import export_csv
from billing.selling.cards import set_sandbox_card
from billing.selling.customers import edit_customer
from billing.selling.self_service import set_limits_from_portal
from tests.walk.choices import EVENT, WHICH, one_of
from tests.walk.stage import Stage
from usage.archive.archiving import archive_usage
from usage.archive.restoring import restore_usage
from usage.ingest.record import record_usage
from usage.limits import set_limits
from usage.models import Event
from usage.voiding import EventSelection


class UsageRules(Stage):
    @rule()
    def report_again(self):
        """An archived id is forgotten, so only its time gives a repeat away."""
        stored = set(self.stored_ids())
        again = [each for each in self.sent[-6:] if each.event_at or each.external_id in stored]
        known = {index for index, each in enumerate(again) if each.external_id in stored}
        outcome = self.act(record_usage, self.store.pk, again)
        assert (outcome.duplicates, set(outcome.rejected)) == (known, set(range(len(again))) - known)

    @rule(which=WHICH)
    def name_customer(self, which):
        customer = self.customer(which)
        self.act(edit_customer, customer, external_id=f"name-{customer.pk}")

    @rule(which=WHICH, cap=one_of(None, 800, 1700))
    def set_cap(self, which, cap):
        self.act(set_limits, self.subscription(which), cap, [], self.now)

    @rule(which=WHICH, cap=one_of(None, 600, 1200, 5000))
    def set_own_cap(self, which, cap):
        self.act(set_limits_from_portal, self.subscription(which), cap, [], self.now)

    @rule(which=WHICH, quantities=st.lists(one_of(90, 350, 500), min_size=1, max_size=3))
    def pass_a_threshold(self, which, quantities):
        self.set_terms(which, ("threshold_amount", 200))
        for quantity in quantities:
            self.report(which, [("units", quantity, None, "small")], "subscription")
            self.wait(30)

    @rule(
        which=WHICH, name=one_of(None, "units", "peak", "users"), every=one_of(1, 2, 3), refund=st.booleans()
    )
    def void_some_events(self, which, name, every, refund):
        """A dry run says what the real one does, and a repeat does nothing."""
        ids = [reading.external_id for reading in self.sent[which % every :: every]]
        void = partial(
            void_events,
            EventSelection(self.customer(which), None, name, ids),
            "false",
            self.now,
            refund=refund,
        )
        if tried := self.act(void, dry_run=True):
            done = void()
            assert (done.events, done.amount_change) == (tried.events, tried.amount_change)
            assert void().events == 0

    @rule(name=one_of("", "units"), days=one_of(1, 20), refund=st.booleans())
    def void_a_day(self, name, days, refund):
        start = self.now - timedelta(days=days)
        self.store.refresh_from_db()
        self.act(void_time_range, self.store, name, start, start + timedelta(days=1), "false", refund=refund)

    @rule(
        which=WHICH, events=st.lists(EVENT, min_size=2, max_size=4), fails=st.booleans(), refund=st.booleans()
    )
    def void_what_was_billed(self, which, events, fails, refund):
        customer = self.subscription(which).customer
        self.report(which, events, "subscription")
        set_sandbox_card(customer, "pm_card_declined" if fails else "pm_card_ok", self.now)
        self.renew(which)
        self.void_some_events(self.customers.index(customer), None, 2, refund)

    @rule(days=one_of(0, 0, 93, 99), workers=st.booleans())
    def archive(self, days, workers):
        """Once in a walk it waits until there is something to take. The export does not change."""
        if days and not self.aged:
            self.aged = True
            (self.wait if workers else self.lose_the_workers)(days * 86_400)
        exported = self.exported_events()
        self.act(archive_usage, self.store, self.now, self.archive_folder.name)
        assert self.exported_events() == exported
        self.report_again()

    @rule(which=WHICH, refund=st.booleans(), again=st.booleans())
    def void_what_was_archived(self, which, refund, again):
        self.archive(93, workers=True)
        exported = self.exported_events()
        self.act(restore_usage, self.customer(which))
        assert self.exported_events() == exported
        self.void_some_events(which, None, 2, refund)
        if again:
            self.archive(0, workers=True)

    def exported_events(self):
        return sorted("".join(export_csv("events", self.store)).splitlines())

    def stored_ids(self):
        return Event.objects.filter(meter__store=self.store).values_list("external_id", flat=True)
