"""June has 30 days, so half of it is left on the 16th."""

import pytest

from tests.scenarios.together.conftest import JuneShop
from tests.support.admin import Desk
from usage.models import Event

pytestmark = pytest.mark.ci


class ItemShop(JuneShop):
    def price(self, cents, meter=None, **fields):
        on_meter = {"meterId": meter["id"]} if meter else {}
        return self.post(
            "/prices", {"productId": self.product(0)["id"], "unitPrice": cents, **on_meter, **fields}
        )

    def meter(self, name="units", **fields):
        return self.post("/meters", {"eventName": name, "aggregation": "SUM", **fields})

    def seats(self, quantity, customer=None, also=(), **fields):
        items = [{"priceId": self.price(1000, name="Seats")["id"], "quantity": quantity}]
        items += [{"priceId": price["id"]} for price in also]
        return self.sign_up(customer, items=items, finalBaseFee=False, **fields)


@pytest.fixture
def shop(open_shop):
    return open_shop(ItemShop, on="2027-06-01")


def edit(sub, *items, how="IMMEDIATELY"):
    return sub.shop.patch(f"{sub.path}/items", {"items": list(items), "prorationBehavior": how})


def item(sub, index=0, **fields):
    return {"id": sub.read()["items"][index]["id"], **fields}


def resize(sub, on, quantity, how="IMMEDIATELY"):
    sub.shop.advance_to(f"2027-06-{on}")
    edit(sub, item(sub, quantity=quantity), how=how)


@pytest.mark.parametrize(
    ("how", "charges"),
    [("IMMEDIATELY", [2000, 1500, 5000]), ("AT_RENEWAL", [2000, 6500]), ("NONE", [2000, 5000])],
)
def test_more_seats(shop, how, charges):
    sub = shop.seats(2)
    shop.listen()
    resize(sub, 16, 5, how)
    assert "SUBSCRIPTION_UPDATED" in shop.events_fired()
    assert shop.get(f"{sub.path}/upcoming-invoice")["total"] == charges[-1]
    shop.advance_to("2027-08-01")
    assert sub.charges == [*charges, 5000]


def test_fewer_seats_are_credited_with_their_tax_and_cannot_be_refunded_again(shop):
    sub = shop.seats(4, shop.german())
    resize(sub, 16, 1)
    assert (sub.credit_notes, sub.balance) == ([("UNUSED_TIME", 1785)], 1785)
    assert sub.refund()["amount"] == 2975
    shop.advance_to("2027-07-01")
    assert (sub.charges, sub.balance) == ([4760], 595)


def test_a_fall_credits_the_latest_rise_first(shop):
    sub = shop.seats(2)
    resize(sub, 11, 5)
    resize(sub, 21, 1)
    assert (sub.charges, sub.credit_notes) == ([2000, 2000], [("UNUSED_TIME", 333), ("UNUSED_TIME", 1000)])


def test_seats_that_came_and_went_before_the_renewal_pay_for_their_days(shop):
    sub = shop.seats(2)
    resize(sub, 11, 5, "AT_RENEWAL")
    resize(sub, 21, 2, "AT_RENEWAL")
    shop.advance_to("2027-07-01")
    assert (sub.charges, sub.credit_notes) == ([2000, 3000], [])


def test_what_was_not_charged_is_not_credited_and_what_was_paid_is_not_charged_again(shop):
    free, kept = shop.seats(2), shop.seats(5)
    resize(free, 11, 5, "NONE")
    resize(kept, 11, 2, "NONE")
    resize(free, 16, 2)
    resize(kept, 16, 6)
    assert (free.charges, free.balance, kept.charges) == ([2000], 0, [5000, 500])


def test_another_price_for_an_item(shop):
    sub = shop.seats(2)
    shop.advance_to("2027-06-16")
    edit(sub, item(sub, priceId=shop.price(3000)["id"]))
    shop.advance_to("2027-07-01")
    assert (sub.bills[1], sub.charges) == (("PAID", 3000), [2000, 2000, 6000])


@pytest.mark.parametrize(
    ("kind", "value", "charges"), [("PERCENTAGE", 50, [1000, 750]), ("FIXED", 500, [1500, 1500])]
)
def test_only_a_percentage_comes_off_the_change(shop, kind, value, charges):
    sub = shop.seats(2, couponCode=shop.coupon(kind, value, duration="FOREVER"))
    resize(sub, 16, 5)
    assert sub.charges == charges


def test_a_trial_pays_for_the_items_that_it_ends_with(shop):
    sub = shop.seats(2, trialDays=20)
    resize(sub, 16, 5)
    shop.advance_to("2027-06-21")
    assert sub.charges == [5000]


def test_a_final_invoice_has_what_waited_for_the_renewal(shop):
    sub = shop.seats(2)
    resize(sub, 16, 5, "AT_RENEWAL")
    sub.do("cancel")
    shop.advance_to("2027-07-01")
    assert (sub.status, sub.charges) == ("CANCELLED", [2000, 1500])


def test_a_declined_change_stands_and_is_retried(shop):
    sub = shop.seats(2)
    sub.card_declines()
    resize(sub, 16, 5)
    assert (sub.status, sub.read()["items"][0]["quantity"]) == ("PAST_DUE", 5)
    sub.card_works()
    shop.advance_to("2027-07-01")
    assert (sub.status, sub.charges) == ("ACTIVE", [2000, 1500, 5000])


def test_a_removed_meter_bills_its_period_and_an_added_one_starts(shop):
    sub = shop.seats(1, also=[shop.price(2, shop.meter("old"))])
    sub.report(100, name="old")
    shop.advance_to("2027-06-16")
    edit(sub, item(sub, 1, deleted=True), {"priceId": shop.price(3, shop.meter("new"))["id"]})
    sub.report(10, name="new")
    shop.advance_to("2027-07-01")
    assert "old" in sub.reason(name="old")
    shop.advance_to("2027-08-01")
    assert sub.charges == [1000, 1230, 1000]


@pytest.mark.parametrize("by", ["subscription", "customer"])
@pytest.mark.parametrize("deduplication", ["METER", "SUBSCRIPTION"])
def test_a_repeat_for_a_removed_meter_is_still_a_duplicate(shop, by, deduplication):
    sub = shop.seats(1, also=[shop.price(2, shop.meter("old", deduplication=deduplication))])
    event = {"event_name": "old", "quantity": 100, "external_id": "once"}
    report = {"events": [event | {f"{by}_id": sub.id if by == "subscription" else sub.customer_id}]}
    assert shop.post("/events", report)["accepted"] == 1
    edit(sub, item(sub, 1, deleted=True))
    for day in ("2027-06-02", "2027-08-02"):
        shop.advance_to(day)
        again = shop.post("/events", report)
        assert (again["accepted"], again["duplicates"], again["rejected"]) == (0, 1, [])
    assert sub.charges == [1000, 1200, 1000]


def test_another_price_for_the_same_meter_bills_the_whole_period_once(shop):
    meter = shop.meter()
    sub = shop.seats(1, also=[shop.price(2, meter)])
    sub.report(100)
    edit(sub, item(sub, 1, priceId=shop.price(5, meter)["id"]))
    shop.advance_to("2027-07-01")
    assert sub.charges == [1000, 1500]


def test_a_refused_change_changes_nothing(shop):
    sub, other = shop.seats(2), shop.seats(1)
    more = item(sub, quantity=9)
    for wrong, words in (
        (item(other, quantity=2), "not an item of this subscription"),
        ({"priceId": shop.price(100, currency="EUR")["id"]}, "currency"),
        ({"priceId": sub.read()["items"][0]["priceId"]}, "a price twice"),
        (item(sub, deleted=True), "cancel it"),
        ({}, "name an item"),
    ):
        status, message = shop.refused("PATCH", f"{sub.path}/items", {"items": [more, wrong]})
        assert (status, words in message) == (400, True), message
    assert (sub.read()["items"][0]["quantity"], sub.charges) == (2, [2000])


def test_an_operator_sees_the_change_before_it_is_charged(shop):
    sub = shop.seats(2)
    shop.advance_to("2027-06-16")
    address = f"subscriptions/subscription/{sub.row.pk}/do/items/"
    shown = Desk(shop).preview_and_confirm(address, quantity=1, how="IMMEDIATELY", **{item(sub)["id"]: 5})
    assert ("$15.00" in shown, "$50.00" in shown, sub.charges) == (True, True, [2000, 1500])


def test_each_filtered_price_bills_its_own_events_under_one_cap(shop):
    meter = shop.meter(
        filters=[{"field": "region", "values": ["eu"]}, {"field": "model", "values": ["small", "large"]}]
    )
    rates = {"small": 1, "large": 10, "": 3}
    prices = [
        shop.price(cents, meter, filterField="model", filterValue=value) for value, cents in rates.items()
    ]
    sub = shop.sign_up(prices=prices)
    shop.put(f"{sub.path}/limits", {"spendCap": 400})
    for quantity, metadata in (
        (100, {"model": "small"}),
        (20, {"model": "large"}),
        (5, {"model": "x"}),
        (2, {}),
    ):
        sub.report(quantity, metadata=metadata, external_id=str(quantity))
    assert "cap" in sub.reason(8, metadata={"model": "large"})
    assert sub.void("5") == (1, -15)
    assert shop.refused("PATCH", f"/meters/{meter['id']}", {"filters": []})[0] == 409
    shop.advance_to("2027-07-01")
    assert [amount for _, amount in sub.last_lines] == [100, 200, 6]
    sub.do("cancel", immediate=True)
    shop.post(f"/customers/{sub.customer_id}/erase")
    stored = Event.objects.filter(customer=sub.row.customer).order_by("pk")
    assert [each.metadata for each in stored[:3]] == [
        {"model": "small"},
        {"model": "large"},
        None,
    ]


@pytest.mark.parametrize(
    ("old", "new", "billed"),
    [
        (["small", "large"], ["all"], [360]),
        (["all"], ["small", "large"], [100, 200]),
        (["small", "large"], ["eu", "elsewhere"], [500, 140]),
        (["small"], ["large"], [100, 200]),
        (["all"], ["large"], None),
        (["small", "large"], ["eu"], None),
    ],
)
def test_a_replaced_price_leaves_no_event_billed_twice_or_not_at_all(shop, old, new, billed):
    meter = shop.meter(
        filters=[{"field": "region", "values": ["eu"]}, {"field": "model", "values": ["small", "large"]}]
    )
    kinds = {"small": (1, "model", "small"), "large": (10, "model", "large"), "all": (3, "", "")}
    kinds |= {"eu": (5, "region", "eu"), "elsewhere": (7, "region", "")}
    prices = {
        name: shop.price(cents, meter, **({"filterField": field, "filterValue": value} if field else {}))
        for name, (cents, field, value) in kinds.items()
    }
    sub = shop.sign_up(prices=[prices[name] for name in old], finalBaseFee=False)
    sub.report(100, metadata={"model": "small", "region": "eu"})
    sub.report(20, metadata={"model": "large"})
    edits = [item(sub, index, deleted=True) for index in range(len(old))]
    edits += [{"priceId": prices[name]["id"]} for name in new]
    if billed is None:
        assert (
            "take only some of the events" in shop.refused("PATCH", f"{sub.path}/items", {"items": edits})[1]
        )
        return
    edit(sub, *edits)
    shop.advance_to("2027-07-01")
    assert sorted(amount for _, amount in sub.last_lines) == sorted(billed)


def test_a_price_can_filter_only_by_what_its_meter_declares(shop):
    meter = shop.meter(filters=[{"field": "model", "values": ["small"]}])
    body = {"productId": shop.product(0)["id"], "meterId": meter["id"], "unitPrice": 1}
    for field, value, named in (("region", "eu", "filterField"), ("model", "large", "filterValue")):
        assert (
            named in shop.refused("POST", "/prices", body | {"filterField": field, "filterValue": value})[1]
        )


def test_resuming_with_a_new_period_bills_the_old_one(shop):
    sub = shop.join(shop.plan(1000, 2))
    sub.report(50)
    sub.do("pause")
    shop.advance_to("2027-06-11")
    sub.do("resume", newPeriod=True)
    assert (sub.period, sub.charges) == (("2027-06-11", "2027-07-11"), [1000, 1100])


def test_a_balance_is_set_from_the_grant_that_expires_last(shop):
    sub = shop.seats(1)
    sub.grant(300, expiresAt="2027-06-20T00:00:00Z")
    sub.grant(500)
    shop.put(f"/customers/{sub.customer_id}/credit-balance", {"amount": 400, "currency": "USD"})
    assert sub.balance == 400
    shop.advance_to("2027-07-01")
    assert sub.charges == [1000, 900]


def test_a_removed_card_is_never_charged(shop):
    sub = shop.seats(1)
    cards = f"/customers/{sub.customer_id}/payment-methods"
    shop.call("DELETE", f"{cards}/{shop.listed(cards)[0]['id']}")
    shop.advance_to("2027-07-01")
    assert (shop.listed(cards), sub.status, sub.charges) == ([], "PAST_DUE", [1000])
