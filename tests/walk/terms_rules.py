"""Edits of what a bill rests on: rates, coupons, tax and who the buyer is."""

from datetime import timedelta
from decimal import Decimal

from hypothesis import strategies as st
from hypothesis.stateful import rule

from billing.invoicing.tax import remove_tax_rate, set_tax_rate
from billing.selling import lifecycle
from billing.selling.customers import confirm_buyer, edit_customer
from billing.selling.negotiated_terms import end_negotiated_rates, negotiable_prices, negotiate_rates
from catalog.models import Price
from catalog.prices import update_price, withdraw_rates
from catalog.products import update_product
from catalog.stores.stores import update_store
from tests.walk.choices import COUPON, PLACES, PLAN, WHICH, one_of
from tests.walk.stage import Stage


class TermsRules(Stage):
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

    @rule()
    def withdraw_pending_rates(self):
        if price := Price.objects.filter(store=self.store).exclude(next_rates_at=None).order_by("pk").first():
            self.act(withdraw_rates, price, price.pending[0].id)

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

    @rule(plan=PLAN, change=one_of({"status": "DRAFT"}, {"base_amount": 1234}, {"commitment": 333}))
    def edit_product(self, plan, change):
        self.act(update_product, self.catalog.plans[plan], **change)

    @rule(which=WHICH, code=COUPON)
    def set_coupon(self, which, code):
        self.act(
            lifecycle.update_subscription, self.subscription(which), self.now, code, remove_coupon=not code
        )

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

    @rule(which=WHICH)
    def confirm_the_buyer(self, which):
        self.act(confirm_buyer, self.subscription(which), self.now)

    @rule(which=WHICH, place=one_of(*PLACES))
    def move_house(self, which, place):
        self.act(edit_customer, self.customer(which), address=place)
