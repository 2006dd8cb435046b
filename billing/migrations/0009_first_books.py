"""Gives the invoices that are already there what the reports and the journal read."""

from django.db import migrations

# A discount is spread by rounding the running sum half up. Then so is what was invoiced early.
SPREAD = """
    UPDATE billing_invoiceline line SET net = line.net - part.amount FROM (
        SELECT id, div(2 * off * upto + whole, 2 * whole) - div(2 * off * (upto - net) + whole, 2 * whole) AS amount
        FROM (
            SELECT line.id, line.net, -off.amount AS off,
                sum(line.net) OVER (PARTITION BY invoice_id ORDER BY line.id) AS upto,
                sum(line.net) OVER (PARTITION BY invoice_id) AS whole
            FROM billing_invoiceline line JOIN billing_invoiceline off USING (invoice_id)
            WHERE off.kind = '{off}' AND line.kind IN ({among})
        ) running WHERE whole > 0
    ) part WHERE part.id = line.id
"""

# A base fee names its product by its title alone.
NETS_AND_PRODUCTS = """
    UPDATE billing_invoiceline line SET
        net = CASE WHEN line.kind IN ('DISCOUNT', 'INVOICED') THEN 0 ELSE line.amount END,
        product_id = CASE WHEN line.price_id IS NULL THEN coalesce((
            SELECT max(id) FROM catalog_product
            WHERE id = ANY(subscription.former_product_ids || subscription.product_id)
                AND title || ' (base fee)' = line.description
        ), subscription.product_id) END
    FROM billing_invoice invoice JOIN subscriptions_subscription subscription ON subscription.id = subscription_id
    WHERE invoice.id = line.invoice_id
"""

GIVEN_UP = """
    UPDATE billing_invoice invoice SET given_up_at = greatest(issued_at, cancelled_at)
    FROM subscriptions_subscription subscription
    WHERE subscription.id = subscription_id AND invoice.status = 'UNCOLLECTIBLE'
"""


class Migration(migrations.Migration):
    dependencies = [("billing", "0008_books")]

    operations = [
        migrations.RunSQL(
            [
                NETS_AND_PRODUCTS,
                SPREAD.format(off="DISCOUNT", among="'FEE', 'USAGE', 'TRUE_UP'"),
                SPREAD.format(off="INVOICED", among="'USAGE', 'TRUE_UP'"),
                GIVEN_UP,
            ],
            migrations.RunSQL.noop,
        )
    ]
