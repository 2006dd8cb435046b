"""The text that `meterbook up --demo` prints. The first start creates the demo, and keeps its login
encrypted.
"""

import json
import secrets

from django.conf import settings
from django.contrib.auth.models import User
from django.utils import timezone

from billing.demo import create_demo
from billing.invoicing.listings import closed_period_invoices
from billing.notices.statement import describe_payment_status, format_invoice_period, line_rows, total_rows
from catalog.foundation.database.encryption import decrypt, encrypt
from catalog.stores.tokens import Scope, create_token
from config.installation.data_folder import DataFolder
from subscriptions.models import Subscription


def _create() -> dict[str, str]:
    store, subscription = create_demo(timezone.now())
    _, token = create_token(store, "Demo token", tuple(Scope))
    taken = User.objects.filter(username="admin").exists()
    username = f"admin-{secrets.token_hex(2)}" if taken else "admin"
    password = secrets.token_hex(10)
    User.objects.create_superuser(username, password=password)
    return {
        "username": username,
        "password": password,
        "token": token,
        "subscription": subscription.public_id,
    }


def _latest_invoice(subscription: Subscription) -> str:
    invoice = closed_period_invoices(subscription).first()
    assert invoice
    rows = [
        *line_rows(invoice.bill),
        *total_rows(invoice.bill, invoice.carried_amount, invoice.credit_applied),
    ]
    labels = [" · ".join(filter(None, [row.label, row.detail])) for row in rows]
    width = max(map(len, labels))
    table = [f"  {label:<{width}}  {row.amount:>10}" for label, row in zip(labels, rows, strict=True)]
    period = format_invoice_period(invoice)
    heading = f"Its latest invoice is {invoice}, for {period}. {describe_payment_status(invoice)}."
    return "\n".join([heading, "", *table])


def demo_welcome(home: DataFolder) -> str:
    record = home.folder("keys") / "demo"
    demo = json.loads(decrypt(record.read_text())) if record.exists() else {}
    if not Subscription.objects.filter(public_id=demo.get("subscription", "")).exists():
        demo = _create()
        record.write_text(encrypt(json.dumps(demo)))
    subscription = Subscription.objects.get(public_id=demo["subscription"])
    url, store_id = settings.PUBLIC_URL, subscription.store.public_id
    report = {
        "subscription_id": subscription.public_id,
        "events": [{"event_name": "input_tokens", "quantity": 1500}],
    }
    return f"""
  Admin     {url}/admin/
  Username  {demo["username"]}
  Password  {demo["password"]}
  Store     {store_id} (a sandbox)
  Token     {demo["token"]}

Report some usage for {subscription.customer}:

  curl -X POST {url}/v2/core/stores/{store_id}/usage \\
    -H "Authorization: Bearer {demo["token"]}" \\
    -H "Content-Type: application/json" \\
    -d '{json.dumps(report)}'

{_latest_invoice(subscription)}
"""
