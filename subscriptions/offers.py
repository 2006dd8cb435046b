"""Offers: snapshots of a product's price and billing schedule, as they were shown to a customer."""

from decimal import Decimal

from msgspec import Struct

from catalog.calendars import is_longer_than_a_month
from catalog.foundation.refusals import WrongState
from catalog.models import Product
from catalog.pricing import Model, Tariff


def base_tariff(amount: int) -> Tariff:
    """Returns the tariff for a base fee of `amount` for each seat."""
    return Tariff(Model.PER_UNIT, Decimal(amount))


class Offer(Struct, frozen=True):
    """A product's base fee and billing schedule as the customer saw them, for a number of seats.

    An offer stays valid even if the product changes afterwards.
    """

    product_id: int
    title: str
    currency: str
    # The fee for each seat, for one term.
    base_amount: int
    quantity: int
    # The minimum usage amount for each period.
    commitment: int
    interval: str
    interval_count: int
    trial_days: int
    # Whether usage is billed each month, although the fee is for a longer term.
    usage_monthly: bool = False
    # These two apply only to a new subscription. A subscription that changes plan keeps its own.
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
    """Returns whether the product bills usage monthly under a fee with this interval, such as a year."""
    return bool(product.usage_interval) and is_longer_than_a_month(interval, count)


def make_offer(product: Product, quantity: int = 1) -> Offer:
    """Returns the product's offer as it is now. Raises `WrongState` if it is off sale or has no interval."""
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
