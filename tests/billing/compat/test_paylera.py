import pytest

TIERS = [{"up_to": 100, "unit_amount": "0.10"}, {"up_to": None, "unit_amount": "0.005"}]
LATE = "2027-03-31T12:00:00Z"


def usage(meter="api_calls", aggregation="sum", **component):
    return {
        "code": meter,
        "pricing": {"model": "usage", "meter": meter, "aggregation": aggregation, "tiers": TIERS},
        **component,
    }


@pytest.fixture
def api(client_at):
    client = client_at("/v1")
    client.post("/products", {"code": "api", "name": "API"})
    return client


def plan_body(*components, code="pro"):
    return {
        "product_code": "api",
        "code": code,
        "currency": "USD",
        "interval": "month",
        "components": list(components),
    }


class Subscriber:
    def __init__(self, api, *components, card="pm_card_ok", **fields):
        self.api, self.plan = api, components and api.post("/plans", plan_body(*components))
        self.customer = api.post(
            "/customers", {"email": "a@example.com", "name": "Example", "billing_address": {"country": "US"}}
        )
        api.post(
            f"/customers/{self.customer['id']}/payment-methods",
            {"type": "card", "token": card, "set_as_default": True},
        )
        self.id = api.post(
            "/subscriptions", {"customer_id": self.customer["id"], "plan_code": "pro", **fields}
        )["id"]

    def event(self, quantity, timestamp=None, meter="api_calls", **fields):
        return {
            "subscription_id": self.id,
            "meter": meter,
            "quantity": quantity,
            "timestamp": timestamp,
            **fields,
        }

    def report(self, *arguments, **fields):
        return self.api.post("/usage", self.event(*arguments, **fields))

    def usage(self, **query):
        return self.api.get(f"/subscriptions/{self.id}/usage", **query)

    @property
    def invoices(self):
        return self.api.get("/invoices", subscription_id=self.id)["data"][::-1]

    @property
    def bills(self):
        return [(invoice["status"], invoice["total"]) for invoice in self.invoices]


def test_the_guides_walkthrough(shop, api):
    sub = Subscriber(api, {"code": "base", "pricing": {"model": "flat", "amount": "29.00"}}, usage())
    first, again = (api.send("POST", "/usage", sub.event(q, external_id="req_1")) for q in ("101.5", "9"))
    assert (first.status_code, again.status_code, again.content) == (202, 202, first.content)
    assert api.post("/usage/batch", {"events": [sub.event("0.500"), sub.event("-1")]}) == {
        "accepted": 2,
        "rejected": [],
    }
    totals = {
        "period": {"start": "2027-03-01T00:00:00Z", "end": "2027-04-01T00:00:00Z"},
        "meters": [{"meter": "api_calls", "quantity": "101", "events": 3}],
    }
    assert sub.usage(period="current") == totals

    shop.advance_to("2027-05-01")

    assert sub.bills == [("paid", "29.00"), ("paid", "39.01"), ("paid", "29.00")]  # 10.005 rounds half up.
    assert sub.usage(period="closed", closed_at="2027-03-31") == totals


def test_aggregations(api):
    names = ("sum", "max", "last_during_period", "unique_count")
    sub = Subscriber(api, *(usage(name, name) for name in names))
    for name in names:
        for minute, quantity, external_id in ((3, "2", "a"), (1, "7.5", "b"), (2, "1", "c"), (4, "99", "a")):
            sub.report(quantity, f"2027-03-01T00:0{minute}:00Z", name, external_id=external_id)
    assert [meter["quantity"] for meter in sub.usage()["meters"]] == ["10.5", "7.5", "2", "3"]


def test_an_external_id_is_unique_per_subscription_and_meter(api):
    subs = [Subscriber(api, usage()), Subscriber(api)]
    assert len({sub.report("1", external_id="same")["id"] for sub in subs}) == 2


def test_components_that_price_a_quantity(api):
    components = {
        "seats": {"model": "per_unit", "unit_amount": "8.00", "included_units": 5, "meter": "users"},
        "tiered": {"model": "tiered", "tiers": TIERS},
        "volume": {"model": "volume", "tiers": TIERS},
        "packs": {"model": "package", "package_size": 100, "package_price": "5"},
    }
    sub = Subscriber(
        api,
        *({"code": c, "pricing": p} for c, p in components.items()),
        quantities={"users": 7, "tiered": 300, "volume": 300, "packs": 101},
    )
    assert [line["amount"] for line in sub.invoices[0]["lines"]] == ["16.00", "11.00", "1.50", "10.00"]
    assert api.get("/plans/pro")["components"][0]["pricing"] == components["seats"]


def unpaid_march(shop, api, late_events="rebill"):
    sub = Subscriber(api, usage(late_events=late_events), card="pm_card_declined")
    sub.report("50")
    shop.advance_to("2027-04-01T06:00")
    return sub


def test_a_late_event_on_an_unpaid_invoice_gives_a_void_a_credit_note_and_a_replacement(shop, api):
    sub = unpaid_march(shop, api)
    for _ in range(2):
        sub.report("10", LATE)
    shop.advance_to("2027-04-02")

    assert sub.bills == [("void", "5.00"), ("open", "7.00")]
    void, replacement = sub.invoices
    assert ([note["amount"] for note in void["credit_notes"]], replacement["replaces"]) == (
        ["5.00"],
        void["id"],
    )
    assert sub.usage(period="closed")["meters"][0]["quantity"] == "70"
    assert sub.usage()["meters"][0]["quantity"] == "0"


@pytest.mark.parametrize("why", ["paid", "24 hours have passed", "next_period"])
def test_otherwise_it_lands_in_the_next_period(shop, api, why):
    sub = unpaid_march(shop, api, "next_period" if why == "next_period" else "rebill")
    if why == "paid":
        api.post(
            f"/customers/{sub.customer['id']}/payment-methods",
            {"token": "pm_card_ok", "set_as_default": True},
        )
    elif why != "next_period":
        shop.advance_to("2027-04-02")
    sub.report("10", LATE)
    shop.advance_to("2027-04-03")
    assert (len(sub.invoices), sub.usage()["meters"][0]["quantity"]) == (1, "10")


def test_paying_voiding_crediting_and_cancelling(shop, api):
    sub = unpaid_march(shop, api)
    sub.report("10", LATE)
    shop.put(f"/sandbox/customers/{sub.customer['id']}/card", {"payment_method": "pm_card_ok"})
    paid = api.post(f"/invoices/{sub.invoices[0]['id']}/pay")
    assert (paid["status"], paid["amount_paid"], paid["amount_due"]) == ("paid", "6.00", "0.00")
    assert api.send("POST", f"/invoices/{paid['id']}/void").status_code == 409
    assert api.post(f"/invoices/{paid['id']}/credit-notes", {"amount": "1.25"})["amount"] == "1.25"
    assert api.post(f"/subscriptions/{sub.id}/cancel")["cancel_at"] == "2027-05-01T00:00:00Z"
    assert api.post(f"/subscriptions/{sub.id}/cancel", {"at_period_end": False})["status"] == "cancelled"


def test_errors_are_problem_documents(api):
    sub = Subscriber(api, usage())
    for event, status, detail in [
        (sub.event("1e3"), 422, "quantity must be a number or a decimal string"),
        (sub.event("0.0000000001"), 422, "quantity has more than 9 digits after the point"),
        (sub.event("1", "2027-02-28T00:00:00Z"), 422, "timestamp is before the subscription's start"),
        (sub.event("1", meter="nope"), 422, "no meter on this plan is named 'nope'"),
        (sub.event("1") | {"subscription_id": "sub_x"}, 404, "subscription 'sub_x' not found"),
        (b"{", 400, "the body is not valid JSON"),
    ]:
        response = api.send("POST", "/usage", event)
        problem = response.json()
        assert (response.headers["Content-Type"], problem["status"], problem["detail"][: len(detail)]) == (
            "application/problem+json",
            status,
            detail,
        )
    api.send("POST", "/usage", sub.event("1"), {"Idempotency-Key": "k"})
    assert (
        api.send("POST", "/usage", sub.event("2"), {"Idempotency-Key": "k"}).json()["problem"]
        == "idempotency.body_mismatch"
    )


def test_a_bad_plan_is_refused_by_name_and_leaves_nothing(api):
    broken = {"code": "b", "pricing": {"model": "flat", "amount": "1", "tiers": TIERS}}
    assert (
        api.send("POST", "/plans", plan_body(usage(), broken)).json()["errors"][0]["field"]
        == "components[1].pricing.tiers"
    )
    assert api.get("/plans")["data"] == []
    assert (
        api.send("POST", "/products", {"code": "t", "name": "T", "tax_code": "saas"}).json()["errors"][0][
            "field"
        ]
        == "tax_code"
    )


def test_paging_by_cursor(api):
    ids = [api.post("/customers", {"email": f"{n}@example.com"})["id"] for n in range(3)]
    first = api.get("/customers", limit=2)
    second = api.get("/customers", limit=2, cursor=first["next_cursor"])
    assert [each["id"] for each in first["data"] + second["data"]] == ids[::-1]
    assert (first["has_more"], second["has_more"], second["next_cursor"]) == (True, False, None)


def test_every_object_reads_back(api):
    sub = Subscriber(api, usage())
    customer = f"/customers/{sub.customer['id']}"
    assert api.get(customer)["email"] == "a@example.com"
    assert len(api.get(f"{customer}/payment-methods")["data"]) == 1
    assert api.get("/plans")["data"] == [sub.plan]
    assert api.get("/products")["data"] == [api.get("/products/api")]
    assert api.get("/subscriptions")["data"] == [api.get(f"/subscriptions/{sub.id}")]


def test_a_voided_periods_totals_stay_readable(shop, api):
    sub = Subscriber(api, usage(), card="pm_card_declined")
    sub.report("50")
    shop.advance_to("2027-04-01")
    invoice = f"/invoices/{sub.invoices[0]['id']}"
    assert api.post(f"{invoice}/void") == api.get(invoice)
    assert [note["amount"] for note in api.get(f"{invoice}/credit-notes")["data"]] == ["5.00"]
    assert sub.usage(period="closed")["meters"][0]["quantity"] == "50"
    assert api.get("/invoices", status="partially_paid")["data"] == []


@pytest.mark.parametrize("name", ["gpu seconds", "llm/tokens"])
def test_a_meter_may_have_any_name(api, name):
    sub = Subscriber(api, usage(name, code="gpu"))
    sub.report("12", meter=name)
    assert api.post(f"/subscriptions/{sub.id}/cancel", {"at_period_end": False})["forgone_amount"] == "1.20"


def test_a_closed_period_shows_late_events_before_its_reissue(shop, api):
    sub = unpaid_march(shop, api)
    sub.report("4", LATE)
    assert [sub.usage(period=period)["meters"][0]["quantity"] for period in ("closed", "current")] == [
        "54",
        "0",
    ]
