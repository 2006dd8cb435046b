import secrets

from django.db import connection

from catalog.stores.models import IdempotentRequest


def tables_with(word):
    with connection.cursor() as cursor:
        found = set()
        for table in connection.introspection.table_names():
            cursor.execute(f'SELECT FROM "{table}" row WHERE row::text ILIKE %s LIMIT 1', [f"%{word}%"])
            if cursor.fetchone() is not None:
                found.add(table)
    answers = IdempotentRequest.objects.values_list("answer", flat=True)
    return found | {"answers" for answer in answers if word in answer}


def test_a_person_stays_on_issued_invoices_only(shop):
    word = f"zz{secrets.token_hex(6)}"
    shop.listen()
    by_model = {"dimensionKey": "model", "dimensionRates": {"large": 5}}
    users = {"eventName": "users", "aggregation": "UNIQUE_COUNT", "valueKey": "user", "unitPrice": 100}
    plan = shop.product(1000, [by_model, users])
    bystander = shop.buy(plan)
    sub = shop.buy(
        plan, name=word, email=f"{word}@example.com", billing={"line1": word}, metadata={"note": word}
    )
    shop.checkout(plan, name=word, email=f"{word}@example.com")
    path = f"/customers/{sub.customer_id}"
    for model in ("large", word, f"{word}2"):
        sub.report(10, metadata={"model": model, "ip": word})
        sub.report(1, name="users", metadata={"user": model}, external_id=f"seen-{model[-1]}-{len(model)}")
    sub.report(7, external_id="false", metadata={"model": word})
    sub.void("false", reason=word)
    sub.grant(5, note=word)
    shop.advance_to("2027-07-01")
    edit = {"email": f"new-{word}@example.com", "company": word, "externalId": word, "metadata": {"a": word}}
    assert shop.send("PATCH", path, edit, {"Idempotency-Key": "the-same-key"}).ok
    assert "live subscription" in shop.refused("POST", f"{path}/erase")[1]
    sub.do("cancel", immediate=True)
    shop.post("/events", {"events": [{"event_name": "units", "quantity": 1, "external_customer_id": word}]})
    assert len(tables_with(word)) > 10

    erased = shop.post(f"{path}/erase")
    assert (erased["email"], erased["erasedAt"][:10], erased["totalSpent"]) == ("", "2027-07-01", 2370)
    sub.refund(1, amount=100)
    assert tables_with(word) == {"billing_invoice"}
    assert shop.get(f"{path}/payment-methods")["items"] == []
    assert [event["metadata"] for event in shop.listed("/usage", subscription_id=sub.id)] == [{}] * 7
    assert shop.send("PATCH", path, edit, {"Idempotency-Key": "the-same-key"}).status_code == 410
    assert "has been erased" in shop.refused("PATCH", path, edit)[1]
    assert shop.send("GET", f"/invoices/{sub.invoices[1]['id']}/pdf").ok
    assert bystander.row.customer.email in {email["to"] for email in shop.emails}
    assert shop.events_fired("CUSTOMER") == ["CUSTOMER_ERASED"]


def test_an_unpaid_invoice_must_be_settled_first(shop):
    sub = shop.join(shop.plan(1000), collection="TRANSFER")
    sub.do("cancel", immediate=True)
    path = f"/customers/{sub.customer_id}/erase"
    assert "unpaid invoice, INV-000001" in shop.refused("POST", path)[1]
    shop.post(f"/invoices/{sub.invoices[0]['id']}/void")
    assert shop.post(path)["email"] == ""
