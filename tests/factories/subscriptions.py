import factory

from billing.invoicing.signup import Signup
from billing.selling.cards import add_card
from billing.selling.lifecycle import subscribe
from subscriptions.customers import create_customer
from subscriptions.locking import subscriptions_with_relations
from subscriptions.models import Card, Customer, Subscription
from subscriptions.offers import make_offer
from tests.factories.base import ActionFactory
from tests.factories.catalog import ProductFactory, RateFactory
from tests.factories.stores import StoreFactory
from usage.ingest.incoming import IncomingEvent
from usage.ingest.record import record_usage


class CustomerFactory(ActionFactory):
    class Meta:
        model = Customer

    action = staticmethod(create_customer)
    store = factory.SubFactory(StoreFactory)
    email = factory.Sequence("customer{}@example.com".format)


class CardFactory(ActionFactory):
    class Meta:
        model = Card

    action = staticmethod(add_card)
    customer = factory.SubFactory(CustomerFactory)
    reference = "pm_card_ok"
    now = factory.LazyAttribute(lambda card: card.customer.store.now())


class MeteredProductFactory(ProductFactory):
    rate = factory.RelatedFactory(RateFactory, "product")


class SubscriptionFactory(ActionFactory):
    """Started and paid: by default a base fee of 1000, with `units` at 1."""

    class Meta:
        model = Subscription
        exclude = ("store", "card")

    store = factory.SubFactory(StoreFactory)
    customer = factory.SubFactory(CustomerFactory, store=factory.SelfAttribute("..store"))
    card = factory.SubFactory(CardFactory, customer=factory.SelfAttribute("..customer"))
    product = factory.SubFactory(MeteredProductFactory, store=factory.SelfAttribute("..store"))

    @staticmethod
    def action(customer, product, prices=(), coupon_code=None, **settings):
        signup = Signup(product and make_offer(product), [(price, 1) for price in prices], settings=settings)
        return subscriptions_with_relations().get(
            pk=subscribe(customer, signup, customer.store.now(), coupon_code).pk
        )


def report(subscription, quantity, name="units", **fields):
    reading = IncomingEvent(name, quantity, subscription_id=subscription.public_id, **fields)
    assert record_usage(subscription.store_id, [reading]).accepted == 1
