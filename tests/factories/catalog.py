import factory

from catalog.coupons import create_coupon
from catalog.meters import add_product_meter, create_meter
from catalog.models import Coupon, Meter, Price, Product
from catalog.prices import create_price
from catalog.products import create_product
from tests.factories.base import ActionFactory
from tests.factories.stores import StoreFactory


class ProductFactory(ActionFactory):
    class Meta:
        model = Product

    action = staticmethod(create_product)
    store = factory.SubFactory(StoreFactory)
    title = "AI Inference API"
    base_amount = 1000
    interval = "MONTHLY"
    pricing_model = "USAGE_BASED"


class RateFactory(ActionFactory):
    """A product's own meter, as the price that it carries."""

    class Meta:
        model = Price

    product = factory.SubFactory(ProductFactory)
    meter = factory.Dict({"event_name": "units"})
    unit_amount = 1

    @staticmethod
    def action(product, meter, **price):
        return add_product_meter(product, meter, price)


class MeterFactory(ActionFactory):
    """A meter of the whole store."""

    class Meta:
        model = Meter

    action = staticmethod(create_meter)
    store = factory.SubFactory(StoreFactory)
    event_name = factory.Sequence("meter_{}".format)


class PriceFactory(ActionFactory):
    """A price that a subscription takes as an item."""

    class Meta:
        model = Price

    action = staticmethod(create_price)
    product = factory.SubFactory(ProductFactory)
    currency = "USD"
    interval = "MONTHLY"
    unit_amount = 1


class CouponFactory(ActionFactory):
    class Meta:
        model = Coupon

    action = staticmethod(create_coupon)
    store = factory.SubFactory(StoreFactory)
    code = factory.Sequence("CODE{}".format)
    kind = Coupon.Kind.PERCENTAGE
    value = 10
