"""What the walk's store sells: plans that share meter names and differ in everything else."""

from decimal import Decimal

from catalog.pricing import Tier
from tests.factories import (
    CouponFactory,
    MeterFactory,
    PriceFactory,
    ProductFactory,
    RateFactory,
    TaxRateFactory,
)

TIERS = (Tier(Decimal(100), Decimal(2), Decimal(700)), Tier(None, Decimal("1.5"), Decimal(90)))
UNITS = {"meter__event_name": "units", "meter__quantities": "DECIMAL", "meter__window": "ANY"}
PEAK = {"meter__event_name": "peak", "unit_amount": 30, "late_events": "NEXT_PERIOD"}
USERS = {"meter__event_name": "users", "meter__aggregation": "UNIQUE_COUNT", "meter__value_key": "user"}
ALLOWANCE = {"settlement": "BASE_PLUS_OVERAGE", "included_units": 50}
BY_MODEL = {"meter__dimension_key": "model", "dimension_rates": {"large": Decimal("7.5")}}

# The product's fields, and its meters'.
PLANS = {
    "basic": (
        {"base_amount": 2000, "interval": "WEEKLY"},
        [
            UNITS | {"model": "GRADUATED", "tiers": TIERS, "late_events": "REBILL", "rebill_hours": 48},
            PEAK | {"meter__aggregation": "MAX"},
            USERS | {"unit_amount": 55},
        ],
    ),
    "pro": (
        {"base_amount": 7999, "interval": "WEEKLY", "commitment": 901},
        [
            UNITS | BY_MODEL | {"unit_amount": 3, "late_events": "REBILL", "rounding": "HALF_UP"},
            PEAK | {"meter__aggregation": "LAST"},
            USERS | {"unit_amount": 40, "late_events": "NEXT_PERIOD"},
        ],
    ),
    "volume": (
        {"base_amount": 3001, "interval": "WEEKLY"},
        [UNITS | ALLOWANCE | {"model": "VOLUME", "tiers": TIERS, "flat_fee_at_zero": False}],
    ),
    "tiny": ({"base_amount": 30, "interval": "WEEKLY"}, []),
    "brief": (
        {"base_amount": 0, "interval": "DAILY", "interval_count": 3, "commitment": 20},
        [UNITS | {"model": "PACKAGE", "unit_quantity": 40, "unit_amount": 9, "late_events": "NEXT_PERIOD"}],
    ),
    "storage": (
        {"base_amount": 700, "interval": "WEEKLY", "commitment": 77},
        [
            PEAK
            | ALLOWANCE
            | {"meter__aggregation": "TIME_WEIGHTED", "meter__window": "ANY", "late_events": "REBILL"},
            UNITS | {"model": "VOLUME", "tiers": (Tier(Decimal(400), Decimal(9)), Tier(None, Decimal(1)))},
        ],
    ),
    "seats": (
        {"base_amount": 500, "interval": "WEEKLY", "anchor": "CALENDAR", "timezone": "Europe/Paris"},
        [PEAK | {"meter__aggregation": "MAX", "meter__carries_over": True}, UNITS],
    ),
    "quarter": (
        {"base_amount": 30_000, "interval": "MONTHLY", "interval_count": 2, "usage_interval": "MONTHLY"},
        [PEAK | {"meter__aggregation": "LAST", "meter__carries_over": True}, UNITS | {"unit_amount": 4}],
    ),
    "monthly": ({"base_amount": 9000, "interval": "MONTHLY"}, [UNITS | {"late_events": "REBILL"}]),
}
COUPONS = {
    "ONCE": {"value": 30, "periods": 1},
    "TWICE": {"value": 15, "periods": 2},
    "ALWAYS": {"value": 10, "max_uses_per_customer": 1},
    "FIXED": {"kind": "FIXED", "value": 800, "periods": 1},
    "FIXEDALWAYS": {"kind": "FIXED", "value": 2500},
}


class Catalog:
    def __init__(self, store, inclusive):
        self.plans, self.rates = {}, []
        for title, (fields, meters) in PLANS.items():
            self.plans[title] = product = ProductFactory(
                store=store, title=title, tax_inclusive=inclusive, **fields
            )
            self.rates += [RateFactory(product=product, **meter) for meter in meters]
        calls = MeterFactory(store=store, event_name="calls", quantities="DECIMAL", window="ANY")
        item = {"product": self.plans["basic"], "interval": "WEEKLY"}
        self.items = [
            PriceFactory(meter=calls, unit_amount=4, late_events="REBILL", **item),
            PriceFactory(name="Support", model="FLAT", unit_amount=450, **item),
        ]
        self.rates.append(self.items[0])
        by_model = [{"field": "user", "values": ["small7"]}, {"field": "model", "values": ["large"]}]
        jobs = MeterFactory(
            store=store, event_name="jobs", quantities="DECIMAL", window="ANY", filters=by_model
        )
        filtered = {"meter": jobs, "filter_field": "model", "late_events": "NEXT_PERIOD", **item}
        self.extras = [
            PriceFactory(
                name="Desks",
                model="VOLUME",
                tiers=(Tier(Decimal(3), Decimal(333)), Tier(None, Decimal(201))),
                **item,
            ),
            PriceFactory(filter_value="large", unit_amount=6, **filtered),
            PriceFactory(model="GRADUATED", tiers=TIERS, **filtered),
            *self.items,
        ]
        for code, fields in COUPONS.items():
            CouponFactory(store=store, code=code, **fields)
        TaxRateFactory(store=store, country="DE", rate=Decimal("0.19"))
        TaxRateFactory(store=store, country="US", region="CA", rate=Decimal("0.0725"))
