"""Clients that are generated from our OpenAPI file."""

import json
import re
import shutil
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import pytest

from config.api_reference.openapi import document

IDS = [operation["operationId"] for methods in document()["paths"].values() for operation in methods.values()]


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "openapi.json").write_text(json.dumps(document()))
    return tmp_path


def run(*command, folder):
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def test_names_are_short_and_unique_and_no_field_has_a_default():
    schemas = document()["components"]["schemas"]
    assert len(set(IDS)) == len(IDS)
    assert [name for name in IDS if not re.fullmatch("[a-z_]{1,50}", name) or "_id" in name] == []
    assert [name for name, each in schemas.items() if each["title"] != name or not name.isalpha()] == []
    assert '"default":' not in json.dumps(schemas)


@pytest.mark.ci
def test_a_python_client_has_every_operation_and_bills_a_first_invoice(shop, folder, monkeypatch):
    (folder / "config.yml").write_text("post_hooks: []")
    options = "generate --path openapi.json --meta none --output-path generated --config config.yml --fail-on-warning"
    run(sys.executable, "-m", "openapi_python_client", *options.split(), folder=folder)
    assert {path.stem for path in folder.glob("generated/api/*/[a-z]*.py")} == set(IDS)

    monkeypatch.syspath_prepend(folder)
    models = import_module("generated.models")
    with import_module("generated").AuthenticatedClient(
        shop.site, shop.token, httpx_args={"trust_env": False}
    ) as client:

        def call(name, *ids, **arguments):
            return (
                import_module(f"generated.api.store_api.{name}")
                .sync(shop.id, *ids, client=client, **arguments)
                .data
            )

        monthly = {
            "type": "SUBSCRIPTION",
            "billingInterval": "MONTHLY",
            "pricingModel": "USAGE_BASED",
            "status": "ACTIVE",
        }
        product = call(
            "create_product", body=models.NewProduct.from_dict({"title": "AI", "price": 1000, **monthly})
        )
        meter = models.NewProductMeter(
            event_name="tokens", aggregation=models.MeterAggregation.SUM, unit_price=2
        )
        call("create_product_meter", product.id, body=meter)
        customer = call("create_customer", body=models.NewCustomer(email="buyer@example.com"))
        signup = models.NewSubscription(
            customer_id=customer.id, product_id=product.id, payment_method="pm_card_ok"
        )
        subscription = call("create_subscription", body=signup)
        events = [models.UsageEvent(event_name="tokens", quantity=250)]
        assert (
            call(
                "report_usage", body=models.UsageReport(subscription_id=subscription.id, events=events)
            ).accepted
            == 1
        )
        call("move_sandbox_clock", body=models.ClockMove.from_dict({"to": "2027-04-01T00:00:00Z"}))
        assert [(each.status, each.total) for each in call("list_invoices").items] == [
            ("PAID", 1500),
            ("PAID", 1000),
        ]


@pytest.mark.ci
def test_typescript_types_have_every_operation_and_take_the_same_calls(folder):
    npx = "npx", "--yes", "--package", "openapi-typescript@7", "--package", "typescript@5"
    run(*npx, "openapi-typescript", "openapi.json", "--output", "meterbook.d.ts", folder=folder)
    assert set(re.findall(r'operations\["(\w+)"\]', (folder / "meterbook.d.ts").read_text())) == set(IDS)
    shutil.copy(Path(__file__).with_name("first_invoice.ts"), folder)
    run(
        *npx,
        "tsc",
        "--strict",
        "--noEmit",
        "--target",
        "es2022",
        "--module",
        "commonjs",
        "first_invoice.ts",
        folder=folder,
    )
