"""Rows for tests and benchmarks. Where a rule applies, a factory calls the real action."""

from tests.factories.billing import AttemptFactory, GrantFactory, TaxRateFactory
from tests.factories.catalog import CouponFactory, MeterFactory, PriceFactory, ProductFactory, RateFactory
from tests.factories.stores import PASSWORD, OperatorFactory, StoreFactory, SuperuserFactory, TokenFactory
from tests.factories.subscriptions import CardFactory, CustomerFactory, SubscriptionFactory, report

__all__ = [
    "PASSWORD",
    "AttemptFactory",
    "CardFactory",
    "CouponFactory",
    "CustomerFactory",
    "GrantFactory",
    "MeterFactory",
    "OperatorFactory",
    "PriceFactory",
    "ProductFactory",
    "RateFactory",
    "StoreFactory",
    "SubscriptionFactory",
    "SuperuserFactory",
    "TaxRateFactory",
    "TokenFactory",
    "report",
]
