"""Every action, mixed at random on a few customers. A refusal is an answer like any other."""

from contextlib import suppress
from datetime import timedelta
from decimal import Decimal
from functools import partial
from itertools import count
from unittest.mock import patch

from django.utils import timezone
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, rule

from billing.gateways.base import RefundResult, Result, TheirRefund
from billing.gateways.sandbox import SandboxGateway
from billing.invoicing.ledger import revoke_credit, set_credit_balance
from billing.invoicing.plans import offer_for
from billing.invoicing.quotes import project
from billing.invoicing.signup import Signup
from billing.invoicing.tax import remove_tax_rate, set_tax_rate
from billing.models import Attempt, Invoice, LedgerEntry, Refund, SandboxRefund
from billing.notices.statement import tables
from billing.payments import unpaid
from billing.payments.disputes import record_dispute
from billing.payments.refund_results import record_refund_result, record_their_refund
from billing.payments.refunds import refund_invoice
from billing.renewals.clock import advance_clock
from billing.renewals.plan_changes import change_plan, preview_change
from billing.renewals.work import run_due
from billing.reports.exports import export_csv
from billing.selling import lifecycle
from billing.selling.cards import pay_invoice, set_sandbox_card
from billing.selling.checkout import create_checkout, pay_checkout
from billing.selling.closing import cancel_and_bill
from billing.selling.customers import confirm_buyer, edit_customer
from billing.selling.erasure import erase_customer
from billing.selling.items import Edit, Proration, change_items
from billing.selling.negotiation import end_negotiated_rates, negotiable_prices, negotiate_rates
from billing.selling.one_offs import add_charge, delete_charge
from billing.selling.self_service import set_own_limits
from billing.selling.voiding import void_events, void_stretch
from billing.verify.stores import verify_store
from catalog.foundation.fields import new_id
from catalog.foundation.refusals import Refusal
from catalog.foundation.times import iso
from catalog.models import Price
from catalog.prices import update_price, withdraw_rates
from catalog.products import update_product
from catalog.stores.models import Store
from catalog.stores.stores import update_store
from subscriptions.locking import with_relations
from subscriptions.offers import make_offer
from subscriptions.parties import Address
from tests.factories import CardFactory, CustomerFactory, GrantFactory, StoreFactory
from tests.walk import invariants
from tests.walk.catalog import COUPONS, PLANS, Catalog
from usage.ingest.readings import Reading
from usage.ingest.record import record_usage
from usage.limits import set_limits
from usage.models import Event
from usage.voiding import Selection


def one_of(*choices):
    return st.sampled_from(choices)


WHICH, PLAN, COUPON = st.integers(0, 11), one_of(*PLANS), one_of(None, *COUPONS)
CARD = one_of("pm_card_declined", "pm_card_ok", "pm_card_ok", "pm_card_declined", "pm_card_lost_reply")
PLACES = (Address(country="DE"), Address(country="US", region="California"), Address(country="IE"), Address())
EVENT = st.tuples(
    one_of("units", "units", "units", "peak", "users", "calls", "jobs"),
    one_of(7, 120, 333, 0, Decimal("12.5"), -90, -400),
    one_of(None, None, None, 50, -90, -1500, -6000),  # Minutes from now.
    one_of("large", "small"),
)
WAIT = one_of(30, 86_400, 168 * 3600, 7_777, 200_000, 400_001)
SIGNUP = st.fixed_dictionaries(
    {
        "plan": PLAN,
        "way": one_of("product", "product", "product", "checkout", "items", "both"),
        "trial": one_of(0, 0, 0, 2),
        "coupon": COUPON,
        "holds": st.booleans(),
        "transfer": one_of(False, False, False, True),
        "terms": one_of(
            {},
            {},
            {"threshold_amount": 600},
            {"threshold_amount": 150, "agreed_amount": 1777},
            {"calendar": True, "timezone": "America/Santiago"},
        ),
    }
)


class Walk(RuleBasedStateMachine):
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
        for which, signup in enumerate(signups):
            self.subscribe(which, signup)

    @property
    def now(self):
        return self.store.now()

    def act(self, action, *arguments, **options):
        Walk.actions += 1
        with suppress(Refusal):
            return action(*arguments, **options)

    def live(self):
        return with_relations().filter(store=self.store).exclude(status="CANCELLED").order_by("pk")

    def subscription(self, which):
        if not (live := list(self.live())):
            self.act(lifecycle.subscribe, self.customer(which), Signup(self.offer("basic")), self.now)
            live = list(self.live()) or [with_relations().filter(store=self.store).latest("pk")]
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
            Reading(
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

    @rule()
    def report_again(self):
        again = self.sent[-6:]
        outcome = self.act(record_usage, self.store.pk, again)
        assert outcome.duplicates == set(range(len(again)))

    @rule(which=WHICH)
    def name_customer(self, which):
        customer = self.customer(which)
        self.act(edit_customer, customer, external_id=f"name-{customer.pk}")

    @rule(seconds=WAIT)
    def wait(self, seconds):
        self.act(advance_clock, self.store, self.now + timedelta(seconds=seconds))

    @rule(seconds=WAIT)
    def lose_the_workers(self, seconds):
        self.store.clock += timedelta(seconds=seconds)
        self.act(Store.objects.filter(pk=self.store.pk).update, clock=self.store.clock)

    @rule(which=WHICH, minutes=one_of(20, 20, 2000))
    def near_the_periods_end(self, which, minutes):
        self.act(advance_clock, self.store, self.subscription(which).period.end - timedelta(minutes=minutes))

    @rule(which=WHICH)
    def renew(self, which):
        """The projection just before a period closes is its invoice."""
        end = self.subscription(which).period.end + self.store.grace
        if end - self.now > timedelta(days=10) or not self.act(
            advance_clock, self.store, end - timedelta(seconds=1)
        ):
            return
        subscription = self.subscription(which)
        projection, earlier = project(subscription, self.now), set(subscription.customer.invoices.all())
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
                    assert tables(invoice)["lines"] == tables(projection)["lines"]
                    assert invoice.total == projection.total
                    assert (
                        len(new) > 1
                        or invoice.period.has_thresholds
                        or invoice.credit_applied == projection.credit_applied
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
            edit = Edit(item and item.public_id, price, size or None, bool(item and not quantity))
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

    @rule(which=WHICH, amount=one_of(0, 700, 5000))
    def set_the_balance(self, which, amount):
        self.act(set_credit_balance, self.customer(which), amount, "USD", self.now)

    @rule(which=WHICH, card=CARD)
    def set_card(self, which, card):
        self.act(set_sandbox_card, self.customer(which), card, self.now)

    @rule(which=WHICH, code=COUPON)
    def set_coupon(self, which, code):
        self.act(
            lifecycle.update_subscription, self.subscription(which), self.now, code, remove_coupon=not code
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

    @rule(which=WHICH, cap=one_of(None, 800, 1700))
    def set_cap(self, which, cap):
        self.act(set_limits, self.subscription(which), cap, [], self.now)

    @rule(which=WHICH, cap=one_of(None, 600, 1200, 5000))
    def set_own_cap(self, which, cap):
        self.act(set_own_limits, self.subscription(which), cap, [], self.now)

    @rule(which=WHICH, amount=one_of(1990, 500, 9000), days=one_of(None, 1, 10, "period"))
    def grant(self, which, amount, days):
        subscription = self.subscription(which)
        expiry = subscription.period.end if days == "period" else days and self.now + timedelta(days=days)
        self.act(GrantFactory, customer=subscription.customer, amount=amount, expires_at=expiry, now=self.now)

    @rule(
        which=WHICH,
        days=one_of(None, None, 0, -3, 4),
        change=one_of(
            {"unit_amount": Decimal(11)},
            {"unit_amount": Decimal("0.3")},
            {"unit_quantity": 3},
            {"unit_amount": Decimal(900_000)},
            {"late_events": "REBILL"},
            {"late_events": "REJECT"},
        ),
    )
    def edit_rate(self, which, days, change):
        at = None if days is None else self.now + timedelta(days=days)
        self.act(update_price, self.catalog.rates[which % len(self.catalog.rates)], effective_at=at, **change)

    @rule(
        which=WHICH,
        days=one_of(None, None, 2),
        rates=one_of({"unit_amount": Decimal(2)}, {"unit_quantity": 7}, None),
    )
    def negotiate(self, which, days, rates):
        subscription, at = self.subscription(which), days and self.now + timedelta(days=days)
        for price in negotiable_prices(subscription)[which % 2 :][:1]:
            if rates:
                self.act(negotiate_rates, subscription, price.meter, rates, self.now, at)
            else:
                self.act(end_negotiated_rates, subscription, price.meter, self.now, at)

    @rule(which=WHICH, quantities=st.lists(one_of(90, 350, 500), min_size=1, max_size=3))
    def pass_a_threshold(self, which, quantities):
        self.set_terms(which, ("threshold_amount", 200))
        for quantity in quantities:
            self.report(which, [("units", quantity, None, "small")], "subscription")
            self.wait(30)

    @rule(which=WHICH)
    def wait_for_a_long_period(self, which):
        self.act(advance_clock, self.store, self.subscription(which).period.end)

    @rule()
    def withdraw_pending_rates(self):
        if price := Price.objects.filter(store=self.store).exclude(next_rates_at=None).order_by("pk").first():
            self.act(withdraw_rates, price, price.pending[0].id)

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
        for subscription in [each for each in self.live() if each.invoice_waits(self.now)][:2]:
            self.act(lifecycle.approve, subscription, self.now)

    @rule(
        which=WHICH, name=one_of(None, "units", "peak", "users"), every=one_of(1, 2, 3), refund=st.booleans()
    )
    def void_some_events(self, which, name, every, refund):
        """A dry run says what the real one does, and a repeat does nothing."""
        ids = [reading.external_id for reading in self.sent[which % every :: every]]
        void = partial(
            void_events, Selection(self.customer(which), None, name, ids), "false", self.now, refund=refund
        )
        if tried := self.act(void, dry_run=True):
            done = void()
            assert (done.events, done.amount_change) == (tried.events, tried.amount_change)
            assert void().events == 0

    @rule(name=one_of("", "units"), days=one_of(1, 20), refund=st.booleans())
    def void_a_day(self, name, days, refund):
        start = self.now - timedelta(days=days)
        self.store.refresh_from_db()
        self.act(void_stretch, self.store, name, start, start + timedelta(days=1), "false", refund=refund)

    @rule(
        which=WHICH, events=st.lists(EVENT, min_size=2, max_size=4), fails=st.booleans(), refund=st.booleans()
    )
    def void_what_was_billed(self, which, events, fails, refund):
        customer = self.subscription(which).customer
        self.report(which, events, "subscription")
        set_sandbox_card(customer, "pm_card_declined" if fails else "pm_card_ok", self.now)
        self.renew(which)
        self.void_some_events(self.customers.index(customer), None, 2, refund)

    @rule(which=WHICH, amount=one_of(7, 555, 6000), how=one_of("wait", "wait", "now", "delete"))
    def charge(self, which, amount, how):
        subscription = self.subscription(which)
        if how != "delete":
            self.act(add_charge, subscription, "Set-up", amount, self.now, invoice_now=how == "now")
        elif last := subscription.one_offs.order_by("pk").last():
            self.act(delete_charge, last, self.now)

    @rule(minutes=one_of(0, 20, 3000))
    def move_a_trials_end(self, minutes):
        if trial := self.live().filter(current_period__is_trial=True).first():
            self.act(
                lifecycle.update_subscription,
                trial,
                self.now,
                trial_end=self.now + timedelta(minutes=minutes),
            )

    @rule(which=WHICH)
    def revoke(self, which):
        if grant := self.customer(which).ledger.filter(kind="GRANT").order_by("pk").last():
            self.act(revoke_credit, grant, self.now)

    @rule(which=WHICH)
    def close(self, which):
        self.act(cancel_and_bill, self.subscription(which), self.now)

    @rule(plan=PLAN, change=one_of({"status": "DRAFT"}, {"base_amount": 1234}, {"commitment": 333}))
    def edit_product(self, plan, change):
        self.act(update_product, self.catalog.plans[plan], **change)

    @rule(charged=st.booleans())
    def set_final_fee(self, charged):
        self.act(update_store, self.store, final_base_fee=charged)

    @rule(country=one_of("DE", "IE", "US"), rate=one_of("0.07", "0.23", None))
    def edit_tax(self, country, rate):
        if rate:
            self.act(set_tax_rate, self.store, country, "", Decimal(rate))
        else:
            self.act(remove_tax_rate, self.store, country, "")

    @rule(
        which=WHICH,
        change=one_of(
            {"tax_exempt": True, "tax_exempt_reason": "Charity"},
            {"tax_exempt": False},
            {"tax_id": "DE123456788"},
            {"tax_id": "DE123456789", "invoice_emails": ["books@example.com"]},
        ),
    )
    def edit_tax_status(self, which, change):
        self.act(edit_customer, self.customer(which), **change)

    @rule(
        setting=one_of(
            ("reverse_charge", True),
            ("reverse_charge", True),
            ("reverse_charge", False),
            ("country", "DE"),
            ("invoice_prefix", "AC/"),
            ("reminder_days", [1, 5]),
        )
    )
    def set_invoicing(self, setting):
        self.store = self.act(update_store, self.store, **dict([setting]))

    @rule()
    def close_the_books(self):
        today = self.now.replace(hour=0, minute=0, second=0, microsecond=0)
        self.closed_books.append((today, "".join(export_csv("journal", self.store, None, today))))

    @rule(which=WHICH)
    def confirm_the_buyer(self, which):
        self.act(confirm_buyer, self.subscription(which), self.now)

    @rule(which=WHICH, place=one_of(*PLACES))
    def move_house(self, which, place):
        self.act(edit_customer, self.customer(which), address=place)

    @rule(which=WHICH, amount=one_of(None, 1, 333, 1500), lines=one_of(None, None, [0], [1], [0, 2]))
    def refund(self, which, amount, lines):
        if invoice := self.invoice(which, "PAID", "CARRIED"):
            self.act(refund_invoice, invoice, amount, "DUPLICATE", self.now, lines)

    def payment(self, which):
        paid = Attempt.objects.filter(store=self.store, gateway="sandbox", status="SUCCEEDED", amount__gt=0)
        latest = list(paid.order_by("-pk")[:4])
        return latest[which % len(latest)] if latest else None

    @rule(which=WHICH, what=one_of("refund", "refund", "fail", "fail", "lost", "won"), share=one_of(1, 3))
    def hear_from_the_gateway(self, which, what, share):
        """What only a live gateway does, written into the sandbox's own record."""
        if (payment := self.payment(which)) is None:
            return
        theirs = SandboxRefund.objects.filter(attempt=payment)
        if what in ("lost", "won"):
            facts = f"dp_{payment.pk}", payment.amount, "fraudulent", what, self.now
            self.act(record_dispute, payment, *facts, is_open=False)
        elif what == "fail" and (made := theirs.first()):
            made.delete()
            result = RefundResult(Refund.Status.FAILED, made.reference)
            self.act(record_refund_result, payment.refunds.get(reference=made.reference), result, self.now)
        elif amount := (payment.amount - invariants.total(theirs)) // share:
            made = SandboxRefund.objects.create(reference=new_id("re"), attempt=payment, amount=amount)
            result = RefundResult(Refund.Status.COMPLETED, made.reference)
            news = TheirRefund(result, payment.reference, amount, Refund.Reason.DUPLICATE, timezone.now())
            self.act(record_their_refund, payment, news, self.now)

    @rule(which=WHICH)
    def renew_with_a_blocked_gateway(self, which):
        end = max(self.now, self.subscription(which).period.end)
        if end - self.now > timedelta(days=8) or not self.act(
            advance_clock, self.store, end - timedelta(seconds=1)
        ):
            return
        real = SandboxGateway.pursue

        def pursue(gateway, attempt, now):
            return real(gateway, attempt, now) if attempt.checks else Result(Attempt.Status.BLOCKED)

        with patch.object(SandboxGateway, "pursue", pursue):
            self.act(advance_clock, self.store, end + timedelta(minutes=2))

    @rule(which=WHICH, how=one_of("reissue", "retry", "transfer", "link", "void"))
    def handle_unpaid(self, which, how):
        if invoice := self.invoice(which, "OPEN", "HELD", "UNCOLLECTIBLE"):
            action, *arguments = {
                "reissue": (unpaid.reissue_at_current_rates,),
                "retry": (unpaid.retry_now,),
                "transfer": (unpaid.record_transfer, "wire"),
                "link": (pay_invoice, "pm_card_ok", ""),
                "void": (unpaid.void,),
            }[how]
            self.act(action, invoice, *arguments, self.now)

    @rule(
        which=WHICH,
        action=one_of("pause", "resume", "resume", "cancel_at_period_end", "reactivate", "cancel_now"),
    )
    def steer(self, which, action):
        self.act(getattr(lifecycle, action), self.subscription(which), self.now)

    def check(self):
        assert not (differences := list(verify_store(self.store))), "\n".join(differences)
        stored = Event.objects.filter(meter__store=self.store).values_list("external_id", flat=True)
        assert sorted(stored) == sorted(self.acknowledged)
        for day, journal in self.closed_books:
            assert "".join(export_csv("journal", self.store, None, day)) == journal
        for customer in self.customers:
            invariants.no_more_came_back_than_was_paid(customer)
            invariants.the_money_matches_the_documents(customer)
            invariants.each_event_is_billed_once_or_says_why_not(customer, self.acknowledged)
            invariants.periods_meet(customer)

    def teardown(self):
        if not hasattr(self, "sent"):
            return
        advance_clock(self.store, self.now)
        rows = [model.objects.filter(store=self.store) for model in (Invoice, Attempt, LedgerEntry)]
        before = [list(each.order_by("pk").values()) for each in rows]
        run_due(self.store.pk, self.now)
        assert [list(each.order_by("pk").values()) for each in rows] == before
        self.check()
        self.erase_someone()

    def erase_someone(self):
        customer = self.customers[0]
        for subscription in self.live().filter(customer=customer):
            self.act(lifecycle.cancel_now, subscription, self.now, "VOID")
        if self.act(erase_customer, customer, self.now):
            assert not (differences := list(verify_store(self.store))), "\n".join(differences)
