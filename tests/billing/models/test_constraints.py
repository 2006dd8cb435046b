"""What the database itself refuses, whatever the code above it does."""

import pytest
from django.db import IntegrityError

from catalog.foundation.database.fields import new_id
from tests.factories import AttemptFactory, GrantFactory, SubscriptionFactory

pytestmark = pytest.mark.usefixtures("site")


@pytest.mark.parametrize(
    ("changes", "constraint"),
    [({"number": 2}, "one_live_invoice"), ({"status": "VOID"}, "invoice_numbered_once")],
)
def test_an_invoice_cannot_be_stored_twice(changes, constraint):
    invoice = SubscriptionFactory().invoices.get()
    vars(invoice).update(id=None, public_id=new_id("inv"), **changes)
    with pytest.raises(IntegrityError, match=constraint):
        invoice.save()


def test_a_paid_invoice_takes_no_second_payment():
    subscription = SubscriptionFactory()
    with pytest.raises(IntegrityError, match="one_payment_per_invoice"):
        AttemptFactory(card=subscription.card_to_charge, invoice=subscription.invoices.get())


def test_an_amount_has_no_bound():
    grant = GrantFactory(amount=10**30 + 1)
    grant.refresh_from_db()
    assert grant.amount == 10**30 + 1
