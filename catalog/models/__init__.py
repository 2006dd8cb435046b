"""The models for what a store sells: products, their plans, meters and prices, and coupons."""

from catalog.models.coupons import Coupon
from catalog.models.meters import Meter
from catalog.models.prices import RATE_COLUMNS, FormerRates, PendingRates, Price, Rates
from catalog.models.products import (
    INTERVAL_COUNT,
    NOT_NEGATIVE,
    TRIAL_DAYS,
    CatalogEntry,
    Interval,
    Plan,
    Product,
)

__all__ = [
    "INTERVAL_COUNT",
    "NOT_NEGATIVE",
    "RATE_COLUMNS",
    "TRIAL_DAYS",
    "CatalogEntry",
    "Coupon",
    "FormerRates",
    "Interval",
    "Meter",
    "PendingRates",
    "Plan",
    "Price",
    "Product",
    "Rates",
]
