"""One honest history with most features in it, for the auditor to find nothing in until something is broken."""

from decimal import Decimal

from billing.invoicing.plan_switching import offer_for
from billing.payments.refunds import refund_invoice
from billing.renewals.plan_changes import change_plan
from billing.renewals.sandbox_clock import advance_clock
from billing.selling.cards import set_sandbox_card
from catalog.foundation.formats.times import read_time
from catalog.prices import update_price
from catalog.pricing import Tier
from subscriptions.parties import Address
from tests.factories import (
    CouponFactory,
    GrantFactory,
    ProductFactory,
    RateFactory,
    StoreFactory,
    SubscriptionFactory,
    TaxRateFactory,
    report,
)
from usage.limits import set_limits

TIERS = (Tier(Decimal(100), Decimal("2.555"), Decimal(700)), Tier(None, Decimal(1)))


def live_through_a_summer(until="2027-09-01"):
    """Returns the subscription. Its invoices, by number, with 19% of tax on each:

    1. The signup: 2000, less a coupon's 200.
    2. June: 2000, with 955 for 100 units, 150 for a peak and a true-up of 395. A grant pays 300, and 333 is refunded.
    3. A change on 11 July: 21 of 31 days of 6200, with 700 + 100 for usage so far.
    4. The rest of July, which is declined: 6200, with 1200 of usage and no second flat fee.
    5. Its reissue, after a correction: 6200 and 900.
    6. August: 6200, with usage of 2200 held to a cap of 1500.
    """
    store = StoreFactory(clock=read_time("2027-06-01"))

    def go_to(moment):
        return advance_clock(store, read_time(moment))

    TaxRateFactory(store=store, country="DE", rate=Decimal("0.19"))
    basic, pro = (
        ProductFactory(store=store, base_amount=2000, commitment=1500),
        ProductFactory(store=store, base_amount=6200),
    )
    units = {"model": "VOLUME", "tiers": TIERS, "meter__quantities": "DECIMAL"}
    RateFactory(product=basic, **units)
    RateFactory(product=basic, meter__event_name="peak", meter__aggregation="MAX", unit_amount=5)
    rate = RateFactory(product=pro, **units)
    coupon = CouponFactory(store=store, periods=1)
    subscription = SubscriptionFactory(
        store=store, product=basic, coupon_code=coupon.code, customer__address=Address(country="DE")
    )
    customer = subscription.customer
    GrantFactory(customer=customer, amount=500, expires_at=read_time("2027-06-10"))
    GrantFactory(customer=customer, amount=300, expires_at=read_time("2027-07-05"))
    GrantFactory(customer=customer, amount=999, currency="EUR")
    report(subscription, 100, external_id="june")
    for peak in (30, 20):
        report(subscription, peak, "peak")
    go_to("2027-06-30T23:30")
    report(subscription, 20, "peak", event_at="2027-07-01T00:00:00Z")

    go_to("2027-07-11")
    refund_invoice(subscription.invoices.latest("pk"), 333, "DUPLICATE", store.now())
    change_plan(subscription, offer_for(subscription, pro, 1), store.now(), immediately=True)
    if read_time(until) <= store.now():
        return subscription

    report(subscription, 1200)
    set_sandbox_card(customer, "pm_card_declined", store.now())
    go_to("2027-08-01")
    report(subscription, -300)
    set_sandbox_card(customer, "pm_card_ok", store.now())
    go_to("2027-08-02")
    set_limits(subscription, 1500, [], store.now())
    report(subscription, 1100)
    update_price(rate, tiers=(TIERS[0], Tier(None, Decimal(2))))
    go_to(until)
    return subscription
