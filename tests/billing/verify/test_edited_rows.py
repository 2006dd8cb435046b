import io

import pytest
from django.core.management import CommandError, call_command
from django.db import connection

from billing.models import Invoice

OURS = "(SELECT id FROM billing_invoice WHERE public_id = %(invoice)s)"
ITS_EVENT = "customer_id = %(customer)s AND external_id = 'a'"


def verify(shop):
    output = io.StringIO()
    try:
        call_command("verify", "--store", shop.id, stdout=output)
    except CommandError:
        return output.getvalue()
    return None


@pytest.mark.parametrize(
    "tampering",
    [
        f"UPDATE usage_event SET quantity = quantity + 1 WHERE {ITS_EVENT}",
        f"DELETE FROM usage_event WHERE {ITS_EVENT}",
        (
            "UPDATE usage_total SET sum = sum + 1 WHERE segment_id IN (SELECT segment_id FROM "
            f"usage_event WHERE {ITS_EVENT})"
        ),
        f"UPDATE billing_invoiceline SET amount = amount + 1 WHERE kind = 'USAGE' AND invoice_id = {OURS}",
        f"UPDATE billing_invoiceline SET amount = amount + 1 WHERE kind = 'FEE' AND invoice_id = {OURS}",
        f"UPDATE billing_invoiceline SET quantity = 1 WHERE kind = 'USAGE' AND invoice_id = {OURS}",
        f"DELETE FROM billing_invoiceline WHERE kind = 'USAGE' AND invoice_id = {OURS}",
        f"UPDATE billing_invoice SET tax_amount = 1 WHERE id = {OURS}",
        f"UPDATE billing_invoice SET status = 'OPEN' WHERE id = {OURS}",
        f"UPDATE billing_attempt SET amount = 1 WHERE invoice_id = {OURS}",
        f"UPDATE billing_ledgerentry SET amount = -1 WHERE invoice_id = {OURS}",
        f"UPDATE billing_creditnote SET amount = 1 WHERE invoice_id = {OURS}",
    ],
    ids=lambda sql: " ".join(sql.split()[:4]),
)
def test_verify_names_the_invoice_whose_facts_were_altered(shop, tampering):
    sub = shop.subscribe(meter={"unitQuantity": 10})  # One more unit changes no amount.
    sub.report(500, external_id="a")
    sub.grant(100)
    shop.advance_to("2027-04-01")
    invoice = sub.invoices[-1]
    shop.post(f"/refunds/orders/{invoice['id']}", {"amount": 50})
    assert verify(shop) is None

    shop.tampered_with = True
    with connection.cursor() as cursor:
        cursor.execute(tampering, {"invoice": invoice["id"], "customer": sub.row.customer_id})

    assert f"invoice INV-000002 ({invoice['id']})" in verify(shop)


def test_verify_finds_a_gap_in_the_numbers(shop):
    shop.subscribe()
    shop.tampered_with = True
    Invoice.objects.filter(store=shop.store).update(number=2)
    assert "its invoices, and their highest number, is (1, 2), but should be (1, 1)" in verify(shop)
