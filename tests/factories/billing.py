from datetime import timedelta
from decimal import Decimal

import factory

from billing.invoicing.ledger import grant_credit
from billing.invoicing.tax import set_tax_rate
from billing.models import Attempt, LedgerEntry, TaxRate
from tests.factories.base import ActionFactory
from tests.factories.stores import StoreFactory
from tests.factories.subscriptions import CardFactory, CustomerFactory


class TaxRateFactory(ActionFactory):
    class Meta:
        model = TaxRate

    action = staticmethod(set_tax_rate)
    store = factory.SubFactory(StoreFactory)
    country = "US"
    region = ""
    rate = Decimal("0.1")


class GrantFactory(ActionFactory):
    class Meta:
        model = LedgerEntry

    action = staticmethod(grant_credit)
    customer = factory.SubFactory(CustomerFactory)
    amount = 500
    currency = "USD"
    now = factory.LazyAttribute(lambda grant: grant.customer.store.now())


class AttemptFactory(factory.django.DjangoModelFactory):
    """A bare row that no gateway has heard of, and that no sweep will reach."""

    class Meta:
        model = Attempt

    card = factory.SubFactory(CardFactory)
    store = factory.SelfAttribute("card.customer.store")
    purpose = Attempt.Purpose.INVOICE
    gateway = "sandbox"
    amount = 1234
    currency = "USD"
    created_at = factory.LazyAttribute(lambda attempt: attempt.store.now())
    check_at = factory.LazyAttribute(lambda attempt: attempt.created_at + timedelta(days=999))
