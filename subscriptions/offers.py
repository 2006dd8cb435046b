from decimal import Decimal

from msgspec import Struct

from catalog.calendars import is_longer_than_a_month
from catalog.foundation.refusals import WrongState
from catalog.models import Product
from catalog.pricing import Model, Tariff


def base_tariff(amount: int) -> Tariff:
    return Tariff(Model.PER_UNIT, Decimal(amount))


class Offer(Struct, frozen=True):
    """A product's terms as the customer saw them. They hold even if the product changes afterwards."""

    product_id: int
    title: str
    currency: str
    base_amount: int
    quantity: int
    commitment: int
    interval: str
    interval_count: int
    trial_days: int
    usage_monthly: bool = False
    # These two are for a new subscription. One that changes plan keeps its own.
    calendar: bool = False
    timezone: str = "UTC"
    tax_inclusive: bool = False

    @property
    def tariff(self) -> Tariff:
        return base_tariff(self.base_amount)

    @property
    def description(self) -> str:
        return f"{self.title} (base fee)"


def bills_usage_monthly(product: Product, interval: str, count: int) -> bool:
    return bool(product.usage_interval) and is_longer_than_a_month(interval, count)


def make_offer(product: Product, quantity: int = 1) -> Offer:
    if not product.on_sale:
        raise WrongState(f"product '{product.public_id}' is not on sale: its status must be ACTIVE")
    if not product.interval:
        raise WrongState(f"product '{product.public_id}' has no billing interval; subscribe to its prices")
    return Offer(
        product_id=product.pk,
        title=product.title,
        currency=product.currency,
        base_amount=product.base_amount,
        quantity=quantity,
        commitment=product.commitment,
        interval=product.interval,
        interval_count=product.interval_count,
        trial_days=product.trial_days,
        usage_monthly=bills_usage_monthly(product, product.interval, product.interval_count),
        calendar=product.anchor == Product.Anchor.CALENDAR,
        timezone=product.timezone,
        tax_inclusive=product.tax_inclusive,
    )
