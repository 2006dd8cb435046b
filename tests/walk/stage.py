"""A store with a few customers, and the steps that other rules are made of. A refusal is an answer like any other."""

from contextlib import suppress
from datetime import timedelta
from itertools import count
from tempfile import TemporaryDirectory

from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, rule

from billing.invoicing.quotes import project_next_invoice
from billing.invoicing.signup import Signup
from billing.models import Invoice
from billing.notices.statement import bill_tables
from billing.renewals.sandbox_clock import advance_clock
from billing.selling import lifecycle
from billing.selling.checkout import create_checkout, pay_checkout
from catalog.foundation.formats.times import iso
from catalog.foundation.refusals import Refusal
from catalog.products import update_product
from subscriptions.locking import subscriptions_with_relations
from subscriptions.offers import make_offer
from tests.factories import CardFactory, CustomerFactory, StoreFactory
from tests.walk.catalog import Catalog
from tests.walk.choices import EVENT, PLACES, SIGNUP, WAIT, WHICH, one_of
from usage.ingest.incoming import IncomingEvent
from usage.ingest.record import record_usage


class Stage(RuleBasedStateMachine):
    actions = 0

    @initialize(
        signups=st.lists(SIGNUP, min_size=2, max_size=3),
        hours=one_of([24, 48, 72, 96], [24], []),
        grace=one_of(0, 0, 30),
        inclusive=st.booleans(),
    )
    def open_store(self, signups, hours, grace, inclusive):
        self.store = StoreFactory(
            retry_hours=hours,
            grace_hours=grace,
            country="IE",
            tax_id="IE6388047V",
            first_invoice_number=1 + 40 * inclusive,
        )
        self.catalog, self.serial = Catalog(self.store, inclusive), count()
        self.customers = [CustomerFactory(store=self.store, address=place) for place in PLACES[:2]]
        for customer in self.customers:
            CardFactory(customer=customer)
        self.sent, self.acknowledged, self.closed_books = [], set(), []
        self.archive_folder, self.aged = TemporaryDirectory(), False
        for which, signup in enumerate(signups):
            self.subscribe(which, signup)

    @property
    def now(self):
        return self.store.now()

    def act(self, action, *arguments, **options):
        Stage.actions += 1
        with suppress(Refusal):
            return action(*arguments, **options)

    def live(self):
        return (
            subscriptions_with_relations().filter(store=self.store).exclude(status="CANCELLED").order_by("pk")
        )

    def subscription(self, which):
        if not (live := list(self.live())):
            self.act(lifecycle.subscribe, self.customer(which), Signup(self.offer("basic")), self.now)
            live = list(self.live()) or [subscriptions_with_relations().filter(store=self.store).latest("pk")]
        return live[which % len(live)]

    def offer(self, plan):
        return make_offer(update_product(self.catalog.plans[plan], status="ACTIVE"))

    def customer(self, which):
        return self.customers[which % len(self.customers)]

    def invoice(self, which, *statuses):
        latest = list(Invoice.objects.filter(store=self.store, status__in=statuses).order_by("-pk")[:4])
        return latest[which % len(latest)] if latest else None

    @rule(which=WHICH, signup=SIGNUP)
    def subscribe(self, which, signup):
        customer, way, offer = self.customer(which), signup["way"], self.offer(signup["plan"])
        if self.live().count() >= 4:
            return
        if way == "checkout":
            product = self.catalog.plans[signup["plan"]]
            if checkout := self.act(
                create_checkout,
                product,
                2,
                customer.buyer,
                signup["coupon"],
                self.now,
                vouched=signup["holds"],
            ):
                pay_checkout(checkout, "pm_card_ok", self.now)
            return
        items = [(price, 1) for price in self.catalog.items if way != "product"]
        settings = {
            "holds_failed_period": signup["holds"],
            "by_transfer": signup["transfer"],
            **signup["terms"],
        }
        asked = Signup(
            None if way == "items" else offer, items, trial_days=signup["trial"], settings=settings
        )
        self.act(lifecycle.subscribe, customer, asked, self.now, signup["coupon"])

    @rule(
        which=WHICH,
        events=st.lists(EVENT, min_size=1, max_size=4),
        by=one_of("subscription", "subscription", "customer", "name"),
    )
    def report(self, which, events, by):
        subscription = self.subscription(which)
        to = {
            "subscription": {"subscription_id": subscription.public_id},
            "customer": {"customer_id": subscription.customer.public_id},
            "name": {"external_customer_id": f"name-{subscription.customer_id}"},
        }[by]
        readings = [
            IncomingEvent(
                name,
                quantity,
                minutes and iso(self.now + timedelta(minutes=minutes)),
                f"e{next(self.serial)}",
                {"model": model, "user": f"{model}{quantity}"},
                **to,
            )
            for name, quantity, minutes, model in events
        ]
        outcome = self.act(record_usage, self.store.pk, readings)
        taken = [reading for index, reading in enumerate(readings) if index not in outcome.rejected]
        assert outcome.accepted == len(taken)
        self.sent += taken
        self.acknowledged |= {reading.external_id for reading in taken}

    @rule(seconds=WAIT)
    def wait(self, seconds):
        self.act(advance_clock, self.store, self.now + timedelta(seconds=seconds))

    @rule(which=WHICH)
    def renew(self, which):
        """The projection just before a period closes is its invoice."""
        end = self.subscription(which).period.end + self.store.grace
        if end - self.now > timedelta(days=10) or not self.act(
            advance_clock, self.store, end - timedelta(seconds=1)
        ):
            return
        subscription = self.subscription(which)
        projection, earlier = (
            project_next_invoice(subscription, self.now),
            set(subscription.customer.invoices.all()),
        )
        alone = (
            not any(invoice.amount_outstanding for invoice in earlier) and subscription.period.state == "OPEN"
        )
        advance_clock(self.store, end)
        new = [invoice for invoice in subscription.customer.invoices.all() if invoice not in earlier]
        for invoice in new:
            if (
                invoice.period_id == subscription.period.pk
                and invoice.bills_usage
                and not invoice.replaces_id
            ):
                assert (
                    subscription.spend_cap is None
                    or invoice.bill.amount_of("USAGE") <= subscription.spend_cap
                )
                if alone:
                    assert bill_tables(invoice)["lines"] == bill_tables(projection)["lines"]
                    assert invoice.total == projection.total
                    assert (
                        len(new) > 1
                        or invoice.period.has_thresholds
                        or invoice.credit_applied == projection.credit_applied
                    )

    @rule(
        which=WHICH,
        setting=one_of(
            ("commitment", 0),
            ("commitment", 1500),
            ("final_base_fee", False),
            ("holds_failed_period", True),
            ("holds_failed_period", False),
            ("by_transfer", True),
            ("by_transfer", False),
            ("threshold_amount", 300),
            ("threshold_amount", None),
            ("amount", 4321),
        ),
    )
    def set_terms(self, which, setting):
        self.act(lifecycle.update_subscription, self.subscription(which), self.now, **dict([setting]))
