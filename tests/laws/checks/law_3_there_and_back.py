"""There and back is free. A change and its reverse at one instant cost nothing."""

from tests.laws import exceptions
from tests.laws.cases import check
from tests.laws.twin import MOMENT, assert_same


@check(3)
def seats(twins):
    twin = twins.new()
    before = twin.read()["items"][0]["quantity"]
    twin.set_seats(7)
    twin.set_seats(before)
    assert_same(twin.cost(), twins.idle_cost())


@check(3, ways=["items"], states=["running"], deals=["sum", "percent-off", "yearly"])
def a_seat_above_seats_that_were_given_free(twins):
    twin, steady = twins.new(), twins.new()
    for each in (twin, steady):
        each.edit_items({"id": each.item_ids()[0], "quantity": 5}, how="NONE")
        each.set_seats(6)
    twin.set_seats(5)
    twin.set_seats(6)
    assert_same(twin.cost(), steady.cost())


@check(3, deals=exceptions.has_no_allowance)
def a_plan(twins):
    twin = twins.new()
    twin.move_to(twin.another_offer(fee=2 * twin.deal.fee))
    twin.move_to(twin.offer)
    assert_same(twin.cost(), twins.idle_cost_on_present_plan())


@check(3)
def an_add_on(twins):
    twin = twins.new()
    twin.edit_items({"priceId": twin.shop.price(twin.product, unitPrice=5000)["id"]})
    twin.edit_items({"id": twin.item_ids()[-1], "deleted": True})
    assert_same(twin.cost(), twins.idle_cost())


@check(3, deals=["sum", "max-level", "time-weighted", "commitment"])
def a_cap(twins):
    twin = twins.new()
    for cap in (100, None):
        twin.act("PUT", f"{twin.path}/limits", {"spendCap": cap})
    assert_same(twin.cost(), twins.idle_cost())


@check(
    3,
    deals=["sum", "volume", "expiring-credit"],
    states=["running", "threshold", "past-due"],
    exhaustive=True,
)
def a_credit_balance(twins):
    twin, idle = twins.signed_up(), twins.signed_up()
    for each in (twin, idle):
        each.grant(40_000)
        each.run_to(MOMENT)
    balance = twin.balance
    for amount in (balance - 100, balance):
        twin.act(
            "PUT", f"/customers/{twin.customer_id}/credit-balance", {"amount": amount, "currency": "USD"}
        )
    assert_same(twin.cost(), idle.cost())
