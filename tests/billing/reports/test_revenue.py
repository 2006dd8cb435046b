from datetime import date

import pytest

from billing.renewals.sandbox_clock import advance_clock
from billing.reports.revenue import billed_by_day, projected_revenue
from billing.selling.lifecycle import cancel_now
from catalog.foundation.formats.times import read_time
from tests.factories import StoreFactory, SubscriptionFactory, report

pytestmark = pytest.mark.usefixtures("site")


def test_currencies_are_never_added_together():
    store = StoreFactory()
    report(SubscriptionFactory(store=store), 250)
    SubscriptionFactory(store=store, product__currency="EUR", product__base_amount=700)
    assert projected_revenue(store) == {"USD": 1250, "EUR": 700}

    advance_clock(store, read_time("2027-04-01"))

    assert billed_by_day(store, read_time("2027-03-01")) == {
        "USD": {date(2027, 3, 1): 1000, date(2027, 4, 1): 1250},
        "EUR": {date(2027, 3, 1): 700, date(2027, 4, 1): 700},
    }


def test_a_cancelled_subscription_is_not_projected():
    subscription = SubscriptionFactory()
    report(subscription, 250)
    cancel_now(subscription, subscription.store.now())
    assert projected_revenue(subscription.store) == {}
