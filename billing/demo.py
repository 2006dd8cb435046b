"""Builds the demo: a sandbox store with about three months of history.

The history is made by calling the product's real business actions while the store's clock advances.
"""

import random
from dataclasses import dataclass
from datetime import datetime, timedelta
from decimal import Decimal
from typing import Any

from dateutil.relativedelta import relativedelta

from billing.corrections.voiding import void_events
from billing.invoicing.ledger import grant_credit
from billing.invoicing.plan_switching import offer_for
from billing.invoicing.signup import Signup
from billing.invoicing.tax import set_tax_rate
from billing.payments.refunds import refund_invoice
from billing.renewals.plan_changes import change_plan
from billing.renewals.sandbox_clock import advance_clock
from billing.selling import lifecycle
from billing.selling.cards import set_sandbox_card
from billing.selling.checkout import create_checkout, pay_checkout
from billing.selling.items import Proration, RequestedItemChange, change_items
from billing.selling.negotiated_terms import negotiate_rates
from billing.selling.one_offs import add_charge
from catalog.foundation.formats.times import iso, whole_second
from catalog.meters import add_product_meter
from catalog.models import Product
from catalog.prices import create_price, update_price
from catalog.pricing import Tier
from catalog.products import create_product
from catalog.stores.models import Allowed, Store
from catalog.stores.stores import create_store, update_store
from subscriptions.customers import create_customer
from subscriptions.models import Subscription
from subscriptions.offers import make_offer
from subscriptions.parties import Address, Buyer
from usage.ingest.incoming import IncomingEvent
from usage.ingest.record import record_usage
from usage.voiding import EventSelection


@dataclass(frozen=True)
class DemoCustomer:
    """One invented customer, who checks out during the demo's history and then reports usage every day."""

    name: str
    address: Address
    # "api" or "storage".
    product: str
    # Counted from the start of the history, which is day 0.
    joins_on_day: int
    # Scales how much usage the customer reports.
    size: int
    tax_id: str = ""


DEMO_CUSTOMERS = (
    DemoCustomer(
        "Example Robotics",
        Address("1 Beispielweg", city="Berlin", postal_code="10115", country="DE"),
        "api",
        0,
        9,
    ),
    DemoCustomer(
        "Example Labs", Address("2 Sample St", city="Austin", region="TX", country="US"), "api", 2, 4
    ),
    DemoCustomer("Example Studio", Address("3 Specimen Rd", city="Leeds", country="GB"), "storage", 9, 6),
    DemoCustomer(
        "Example Analytics",
        Address("4 rue Exemple", city="Lyon", country="FR"),
        "api",
        17,
        14,
        "FR11123456782",
    ),
    DemoCustomer(
        "Example Archive",
        Address("5 Sample Ave", city="Boston", region="MA", country="US"),
        "storage",
        24,
        12,
    ),
)


def _create_products(store: Store) -> dict[str, Product]:
    """Creates two monthly products: an API priced by tokens, and storage priced by seats and gigabytes."""
    usage_based: dict[str, Any] = {"pricing_model": "USAGE_BASED", "interval": "MONTHLY", "in_portal": True}
    api = create_product(store, title="AI Inference API", base_amount=1000, **usage_based)
    for name, cents in (("input_tokens", 300), ("output_tokens", 1500)):
        rates = {
            "unit_amount": cents,
            "unit_quantity": 1_000_000,
            "dimension_rates": {"small": Decimal(cents // 12)},
        }
        add_product_meter(api, {"event_name": name, "dimension_key": "model"}, rates)

    storage = create_product(store, title="Team Storage", base_amount=4900, tax_inclusive=True, **usage_based)
    allowance = {"settlement": "BASE_PLUS_OVERAGE", "included_units": 5}
    add_product_meter(
        storage,
        {"event_name": "seats", "aggregation": "LAST", "carries_over": True},
        {"unit_amount": 800, **allowance},
    )
    tiers = (Tier(Decimal(500), Decimal(4)), Tier(None, Decimal("2.5")))
    add_product_meter(
        storage,
        {"event_name": "gigabytes", "aggregation": "TIME_WEIGHTED"},
        {"model": "GRADUATED", "tiers": tiers},
    )
    return {"api": api, "storage": storage}


def _create_yearly_contract(store: Store, now: datetime) -> Subscription:
    """Creates a yearly subscription with a negotiated fee and rate, whose usage is invoiced monthly."""
    schedule = {
        "interval": "YEARLY",
        "usage_interval": "MONTHLY",
        "anchor": "CALENDAR",
        "timezone": "Europe/Berlin",
    }
    product = create_product(
        store, title="Enterprise API", base_amount=240_000, pricing_model="USAGE_BASED", **schedule
    )
    overage = {"settlement": "BASE_PLUS_OVERAGE", "included_units": 100_000, "unit_quantity": 100}
    meter = add_product_meter(product, {"event_name": "calls"}, {"unit_amount": 20, **overage}).meter
    assert meter
    address = Address("6 Musterplatz", city="Hamburg", country="DE")
    customer = create_customer(
        store, company="Example Logistics", email="logistics@example.com", address=address
    )
    set_sandbox_card(customer, "pm_card_ok", now)
    settings = {"agreed_amount": 180_000, "threshold_amount": 10_000}
    subscription = lifecycle.subscribe(customer, Signup(make_offer(product), settings=settings), now)
    return negotiate_rates(subscription, meter, {"unit_amount": Decimal(10)}, now)


def _check_out(account: DemoCustomer, product: Product, now: datetime) -> Subscription:
    email = f"{account.name.split()[-1].lower()}@example.com"
    checkout = create_checkout(
        product, 1, Buyer(account.name, email, account.address, account.tax_id), None, now
    )
    subscription = pay_checkout(checkout, "pm_card_ok", now).subscription
    assert subscription
    return subscription


def _day_of_usage(
    account: DemoCustomer, subscription: Subscription, day: int, now: datetime, rng: random.Random
) -> list[IncomingEvent]:
    """Returns one customer's events for one day. Usage grows over time, and API usage drops at weekends."""
    if account.product == "storage":
        events = [
            ("seats", account.size + day // 30),
            ("gigabytes", account.size * (60 + day) + rng.randrange(60)),
        ]
    else:
        is_weekend = now.weekday() > 4
        jobs = max(1, rng.randrange(4, 9) * (60 + day) // (180 if is_weekend else 60))
        tokens = [account.size * rng.randrange(3000, 7000) for _ in range(jobs)]
        events = [
            event for count in tokens for event in (("input_tokens", count), ("output_tokens", count // 4))
        ]
    incoming = []
    for index, (name, quantity) in enumerate(events):
        metadata: Any = None
        if account.product == "api":
            job = index // 2  # Each job has two events, and the jobs alternate between the two models.
            metadata = {"model": "small" if job % 2 else "large"}
        external_id = f"demo-{subscription.pk}-{day}-{index}"
        incoming.append(
            IncomingEvent(name, quantity, iso(now), external_id, metadata, subscription.public_id)
        )
    return incoming


def create_demo(now: datetime) -> tuple[Store, Subscription]:
    """Creates the demo store, and returns it with a subscription that usage can be reported to.

    The store's clock starts in the past and advances a day at a time. Afterwards it follows real time.
    """
    start = whole_second(now) - relativedelta(months=3, days=12)
    details = {
        "address": "1 Example Square\nExample City",
        "support_email": "billing@example.com",
        "color": "#0f766e",
    }
    in_europe = {"country": "DE", "tax_id": "DE123456788", "reverse_charge": True, "e_invoices": True}
    store = create_store("Demo Store", sandbox=True, clock=start, **details, **in_europe)
    for country, rate in (("DE", "0.19"), ("FR", "0.2"), ("GB", "0.2")):
        set_tax_rate(store, country, "", Decimal(rate))
    products, rng = _create_products(store), random.Random(1)

    joined: dict[DemoCustomer, Subscription] = {}
    yearly_contract = _create_yearly_contract(store, start)
    last_day = (now - start).days
    for day in range(last_day + 1):
        today = advance_clock(store, start + timedelta(days=day))
        for account in DEMO_CUSTOMERS:
            if account.joins_on_day == day:
                joined[account] = _check_out(account, products[account.product], today)
        events = []
        for account, subscription in joined.items():
            events += _day_of_usage(account, subscription, day, today, rng)
        record_usage(store.pk, events)
        record_usage(
            store.pk, [IncomingEvent("calls", 6000 + 25 * day, subscription_id=yearly_contract.public_id)]
        )
        if day == 30:
            support = create_price(
                yearly_contract.product,
                name="Priority support",
                unit_amount=60_000,
                currency="USD",
                interval="YEARLY",
            )
            change_items(yearly_contract, [RequestedItemChange(price=support)], Proration.IMMEDIATELY, today)
        if day == 40:
            grant_credit(joined[DEMO_CUSTOMERS[3]].customer, 2500, "USD", today, note="Welcome credit")
        if day == 45:
            seats = joined[DEMO_CUSTOMERS[1]]
            change_plan(seats, offer_for(seats, seats.product, 3), today, immediately=True)
            refund_invoice(
                joined[DEMO_CUSTOMERS[0]].invoices.latest("pk"), 500, "REQUESTED_BY_CUSTOMER", today, [0]
            )
        if day == 20:
            add_charge(joined[DEMO_CUSTOMERS[3]], "Onboarding", 15_000, today)
        if day == 66:  # These events are on a paid invoice, so voiding them gives account credit.
            replayed = joined[DEMO_CUSTOMERS[1]]
            days = today - timedelta(days=12), today - timedelta(days=10)
            void_events(
                EventSelection(replayed.customer, replayed, None, None, *days), "A queue was replayed", today
            )
        # This customer renews within the last few days, so the demo opens with their payment in dunning.
        if day == last_day - 10:
            set_sandbox_card(joined[DEMO_CUSTOMERS[2]].customer, "pm_card_declined", today)
        if day == last_day - 2:
            lifecycle.cancel_at_period_end(joined[DEMO_CUSTOMERS[4]], today)
    next_month = store.now() + relativedelta(months=1, day=1, hour=0, minute=0, second=0)
    update_price(products["api"].prices.latest("pk"), unit_amount=1200, effective_at=next_month)
    update_store(store, review_above=500_000, portal_allows=Allowed.values)
    Store.objects.filter(pk=store.pk).update(clock=None)
    store.clock = None
    return store, joined[DEMO_CUSTOMERS[0]]
