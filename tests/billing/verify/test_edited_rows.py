"""Rows changed behind the product's back, many of them so that they agree with each other."""

import pytest
from django.db import connection, transaction

from billing.verify.stores import verify_store
from tests.billing.verify.story import live_through_a_summer
from tests.factories import CustomerFactory

pytestmark = pytest.mark.ci


@pytest.fixture(scope="module")
def subscription(site):
    return live_through_a_summer()


def invoice(number):
    return f"(SELECT id FROM billing_invoice WHERE store_id = %(store)s AND number = {number})"


def period(number):
    return f"(SELECT id FROM subscriptions_period WHERE subscription_id = %(subscription)s AND number = {number})"


def line(number, kind, change):
    first = (
        f"SELECT min(id) FROM billing_invoiceline WHERE invoice_id = {invoice(number)} AND kind = '{kind}'"
    )
    return f"{change} WHERE id = ({first});"


def everywhere(number, net, tax):
    """The invoice's totals, its payment and the gateway's record, all moved together."""
    payments = f"(SELECT id FROM billing_attempt WHERE invoice_id = {invoice(number)})"
    return f"""
        UPDATE billing_invoice SET subtotal = subtotal + {net}, tax_amount = tax_amount + {tax},
            total = total + {net + tax} WHERE id = {invoice(number)};
        UPDATE billing_attempt SET amount = amount + {net + tax} WHERE id IN {payments};
        UPDATE billing_sandboxcharge SET amount = amount + {net + tax} WHERE attempt_id IN {payments};
    """


def set_json(number, column, path, value):
    change = f"{column} = jsonb_set({column}, '{{{path}}}', '{value}')"
    return f"UPDATE billing_invoice SET {change} WHERE id = {invoice(number)};"


def terms(number, name, value):
    return set_json(number, "terms_fields", name, value)


SET_LINE, DROP_LINE = "UPDATE billing_invoiceline SET", "DELETE FROM billing_invoiceline"
EVENT = "customer_id = %(customer)s AND external_id = 'june'"
ITS_TOTAL = f"(segment_id, meter_id) = (SELECT segment_id, meter_id FROM usage_event WHERE {EVENT})"
GRANT = "customer_id = %(customer)s AND kind = 'GRANT'"
REFUND = f"invoice_id = {invoice(2)} AND reason = 'REFUND'"
LAST_INVOICE_GONE = f"""
    DELETE FROM billing_sandboxcharge WHERE attempt_id IN (
        SELECT id FROM billing_attempt WHERE invoice_id = {invoice(6)}
    );
    DELETE FROM billing_attempt WHERE invoice_id = {invoice(6)};
    DELETE FROM billing_invoiceline WHERE invoice_id = {invoice(6)};
    DELETE FROM billing_invoice WHERE id = {invoice(6)};
    UPDATE billing_numbering SET last = 5 WHERE store_id = %(store)s AND series = 'invoice';
    UPDATE subscriptions_period SET rates = NULL WHERE id = {period(4)};
"""

# The edit, the document that must be named, and what must be said of it.
EDITS = {
    "a fee above the one agreed": (
        line(
            6,
            "FEE",
            f"{SET_LINE} amount = 6300, basis = jsonb_set(basis, '{{tariff,unit_amount}}', '\"6300\"')",
        )
        + everywhere(6, 100, 19),
        "INV-000006",
        "is 6300, but should be 6200",
    ),
    "a lower tax rate": (
        terms(6, "tax_rate", '"0.1"') + everywhere(6, 0, -693),
        "INV-000006",
        "its tax is 770, but should be 1463",
    ),
    "another country, with its tax": (
        terms(6, "tax_rate", '"0"')
        + everywhere(6, 0, -1463)
        + set_json(6, "buyer_fields", "address,country", '"US"'),
        "INV-000006",
        "its buyer's country is US, but should be DE",
    ),
    "a true-up dropped": (
        line(2, "TRUE_UP", DROP_LINE) + terms(2, "commitment", 0) + everywhere(2, -395, -75),
        "INV-000002",
        "its TRUE_UP line is missing, but should be 395",
    ),
    "a larger discount": (
        line(1, "DISCOUNT", f"{SET_LINE} amount = -400")
        + terms(1, "discount,percent", 20)
        + everywhere(1, -200, -38),
        "INV-000001",
        "is -400, but should be -200",
    ),
    "a usage line dropped": (
        line(6, "USAGE", DROP_LINE) + everywhere(6, -1500, -285),
        "INV-000006",
        "for 'units' is missing, but should be 1500",
    ),
    "a usage line's amount": (
        line(2, "USAGE", f"{SET_LINE} amount = 956"),
        "INV-000002",
        "is 956, but should be 955",
    ),
    "a usage line's quantity": (
        line(2, "USAGE", f"{SET_LINE} quantity = 1"),
        "INV-000002",
        "is 1, but should be 100",
    ),
    "the rate copied on a line": (
        line(2, "USAGE", f"{SET_LINE} basis = jsonb_set(basis, '{{rate,tariff,unit_quantity}}', '2')"),
        "INV-000002",
        "the price's 'per' on the line 'units' is 2, but should be 1",
    ),
    "the time that a fee is for": (
        line(6, "FEE", f"{SET_LINE} period_end = '2027-11-01Z'"),
        "INV-000006",
        "the time of the line",
    ),
    "the last invoice removed": (
        LAST_INVOICE_GONE,
        "period 4",
        "its RENEWAL invoice is missing, but should be one of 7700",
    ),
    "the last invoice and its count removed": (
        LAST_INVOICE_GONE + f"UPDATE subscriptions_period SET counts = '[]' WHERE id = {period(4)}",
        "period 4",
        "its invoice is none, but should be issued",
    ),
    "an invoice passed off as old": (
        f"UPDATE billing_invoice SET step = NULL WHERE id = {invoice(6)}",
        "INV-000006",
        "being older than dated terms",
    ),
    "a gap in the numbers": (
        f"UPDATE billing_invoice SET number = 9 WHERE id = {invoice(6)}",
        "store shp_",
        "its highest invoice number is 9, but should be 6",
    ),
    "an event moved to the next period, with its total": (
        f"UPDATE usage_event SET event_at = '2027-07-02Z' WHERE {EVENT};"
        f"UPDATE usage_total SET day = '2027-07-02' WHERE {ITS_TOTAL}",
        "INV-000002",
        "the quantity of the line 'units' is 100, but should be 0",
    ),
    "an event moved to a period that had closed, with its total": (
        """
        UPDATE usage_total SET day = '2027-06-20' WHERE sum = 1100
            AND segment_id IN (SELECT id FROM usage_segment WHERE subscription_id = %(subscription)s);
        UPDATE usage_event SET event_at = '2027-06-20Z' WHERE customer_id = %(customer)s AND quantity = 1100
        """,
        "subscription sub_",
        "is in period 4, but should be rejected as late",
    ),
    "an event's quantity, with its total": (
        f"UPDATE usage_event SET quantity = 99 WHERE {EVENT};"
        f"UPDATE usage_total SET sum = 99, max = 99 WHERE {ITS_TOTAL}",
        "INV-000002",
        "is 100, but should be 99",
    ),
    "an event deleted": (
        f"DELETE FROM usage_event WHERE {EVENT}",
        "INV-000002",
        "events on the line 'units' is 1, but should be 0",
    ),
    "a running total": (
        f"UPDATE usage_total SET sum = 101 WHERE {ITS_TOTAL}",
        "INV-000002",
        "the running total of 'units' on 2027-06-01",
    ),
    "billed events marked as forgone": (
        f"UPDATE usage_segment SET period_id = NULL, unbilled_reason = 'x' WHERE period_id = {period(4)}",
        "subscription sub_",
        "is not billed, but should be in period 4",
    ),
    "a period that starts three days late": (
        f"UPDATE subscriptions_period SET start = start + interval '3 days' WHERE id = {period(5)}",
        "period 5",
        "its start is 2027-09-04T00:00:00Z, but should be 2027-09-01T00:00:00Z",
    ),
    "a negative sum made up": (
        f'UPDATE subscriptions_period SET carried_out = \'[[1, "", "-5"]]\' WHERE id = {period(4)}',
        "period 4",
        "the negative sum that it carries on",
    ),
    "a renewal that will never run": (
        "UPDATE subscriptions_subscription SET due_at = NULL WHERE id = %(subscription)s",
        "period 5",
        "the time set for its renewal is none",
    ),
    "more seats than were agreed": (
        "UPDATE subscriptions_item SET quantity = 2 WHERE subscription_id = %(subscription)s",
        "subscription sub_",
        "its list of items",
    ),
    "a grant that expired before its use": (
        f"UPDATE billing_ledgerentry SET expires_at = '2027-06-20Z' WHERE {GRANT} AND amount = 300",
        "INV-000002",
        "the credit applied is 300, but should be 0",
    ),
    "a larger grant": (
        f"UPDATE billing_ledgerentry SET amount = 9999 WHERE {GRANT} AND amount = 999",
        "grant led_",
        "is (9999, EUR, none), but should be (999, EUR, none)",
    ),
    "a grant deleted": (
        f"DELETE FROM billing_ledgerentry WHERE {GRANT} AND amount = 999",
        "the ledger",
        "a grant is missing, but should be 999",
    ),
    "a use of credit": (
        f"UPDATE billing_ledgerentry SET amount = -1 WHERE kind = 'USE' AND invoice_id = {invoice(2)}",
        "INV-000002",
        "is -1, but should be -300",
    ),
    "a paid invoice opened": (
        f"UPDATE billing_invoice SET status = 'OPEN' WHERE id = {invoice(6)}",
        "INV-000006",
        "is 9163, but should be 0",
    ),
    "a payment": (
        f"UPDATE billing_attempt SET amount = 1 WHERE invoice_id = {invoice(6)}",
        "INV-000006",
        "is 1, but should be 9163",
    ),
    "the gateway's charge": (
        "UPDATE billing_sandboxcharge SET amount = 1 WHERE store_id = %(store)s",
        "INV-000001",
        "what the gateway took",
    ),
    "a credit note": (
        f"UPDATE billing_creditnote SET tax_amount = 0 WHERE {REFUND}",
        "CN-000001",
        "its tax is 0, but should be 53",
    ),
    "a refund, with its credit note and its lines": (
        f"""
        UPDATE billing_creditnote SET amount = 119, tax_amount = 19 WHERE {REFUND};
        UPDATE billing_repayment SET share_fields = '[[0, 100, 19]]', from_payment = 119 WHERE {REFUND};
        UPDATE billing_refund SET amount = 119, lines = '[0]' WHERE invoice_id = {invoice(2)}
        """,
        "INV-000002",
        "what the gateway gave back",
    ),
    "more unused time, with its credit note": (
        """
        UPDATE billing_creditnote SET amount = 1785, tax_amount = 285
            WHERE store_id = %(store)s AND reason = 'UNUSED_TIME';
        UPDATE billing_repayment SET share_fields = '[[0, 1500, 285]]', from_payment = from_payment + 174
        """
        + f"WHERE pays_id = {invoice(3)}",
        "CN-000002",
        "is ((0, 1500, 285)), but should be ((0, 1354, 257))",
    ),
    "a reissue's credit note removed": (
        "DELETE FROM billing_creditnote WHERE store_id = %(store)s AND reason = 'REISSUE'",
        "INV-000004",
        "its credit note is missing, but should be 8806",
    ),
    "two numbers swapped": (
        """
        UPDATE billing_invoice SET number = number + 100 WHERE store_id = %(store)s AND number IN (1, 6);
        UPDATE billing_invoice SET number = 107 - number WHERE store_id = %(store)s AND number > 100
        """,
        "store shp_",
        "invoice number 2 is older than the one before it",
    ),
    "an invoice's date": (
        f"UPDATE billing_invoice SET issued_at = '2031-01-01Z' WHERE id = {invoice(6)}",
        "INV-000006",
        "its date is 2031-01-01T00:00:00Z, but should be 2027-09-01T00:00:00Z",
    ),
    "a credit note's date": (
        f"UPDATE billing_creditnote SET issued_at = '2027-01-01Z' WHERE {REFUND}",
        "CN-000001",
        "its date is",
    ),
    "an event made unattributed, with its total": (
        f"DELETE FROM usage_total WHERE {ITS_TOTAL}; UPDATE usage_event SET segment_id = NULL WHERE {EVENT}",
        "subscription sub_",
        "is unattributed, but should be this subscription's",
    ),
    "a pause that nobody asked for": (
        "UPDATE subscriptions_subscription SET status = 'PAUSED' WHERE id = %(subscription)s",
        "subscription sub_",
        "being paused is yes",
    ),
    "today's rate": (
        "UPDATE catalog_price SET unit_amount = 6 WHERE store_id = %(store)s AND unit_amount = 5",
        "price prc_",
        "its 'rate' is 6, but should be 5",
    ),
    "today's tax rate": (
        "UPDATE billing_taxrate SET rate = 0.2 WHERE store_id = %(store)s",
        "store shp_",
        "for DE is 0.2, but should be 0.19",
    ),
    "a coupon's value": (
        "UPDATE catalog_coupon SET value = 90 WHERE store_id = %(store)s",
        "subscription sub_",
        "value 90",
    ),
    "a line that cannot be read": (
        line(6, "FEE", f"{SET_LINE} basis = '{{}}'"),
        "customer cus_",
        "their shape is unreadable",
    ),
}


@pytest.mark.parametrize("name", EDITS)
def test_verify_names_the_edit(subscription, name):
    edit, document, words = EDITS[name]
    ids = {
        "store": subscription.store_id,
        "customer": subscription.customer_id,
        "subscription": subscription.pk,
    }
    with transaction.atomic(), connection.cursor() as cursor:
        cursor.execute(edit, ids)
        found = list(verify_store(subscription.store))
        transaction.set_rollback(True)
    assert any(document in each and words in each for each in found), "\n".join(found)


def test_verify_names_an_invoice_that_was_given_to_another_customer(subscription):
    with transaction.atomic():
        subscription.invoices.filter(number=6).update(customer=CustomerFactory(store=subscription.store))
        found = "\n".join(verify_store(subscription.store))
        transaction.set_rollback(True)
    assert "being for a subscription of theirs is no, but should be yes" in found
