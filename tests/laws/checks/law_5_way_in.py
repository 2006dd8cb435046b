"""The way in does not matter.

A change costs the same as a plan change or an item change. An event costs the same by any API, batch size or
order of arrival.
"""

from tests.laws.cases import check
from tests.laws.states import STATES
from tests.laws.twin import assert_same

# Items cannot be scheduled to change, so in that state a plan's twin and an item's differ already.
COMPARABLE_STATES = [name for name in STATES if name != "scheduled"]


@check(5, ways=["items", "portal"], states=COMPARABLE_STATES, deals=lambda deal: deal.can_be_sold("plan"))
def more_seats(twins):
    twin, by_plan = twins.new(), twins.new(way="plan")
    for each in (twin, by_plan):
        each.set_seats(5)
    assert_same(twin.cost(), by_plan.cost())


@check(5, deals=lambda deal: not (deal.coupon or deal.taxed or deal.expiring_credit or deal.add_on))
def events_in_one_batch_and_out_of_order(twins):
    """One twin names its subscription, event by event. The other names only its customer."""
    one_by_one, batched = twins.new(), twins.new()
    events = [
        batched.event(quantity, event_at=f"2027-07-02T{hour}:00:00Z")
        for quantity, hour in ((900, 13), (100, 15), (450, 17))
    ]
    for event in events:
        assert one_by_one.send(event)["accepted"] == 1
    batch = [event | {"customer_id": batched.customer_id} for event in reversed(events)]
    assert batched.shop.post("/events", {"events": batch})["accepted"] == len(events)
    assert_same(batched.cost(), one_by_one.cost())


@check(5, ways=["items"], states=["running"], deals=["filters"])
def an_event_for_the_second_of_two_subscriptions(twins):
    """Only the second has a price that takes the event."""
    costs = []
    for owner in ("subscription_id", "customer_id"):
        twin = twins.signed_up(twins.deal.but(reports=False))
        twin.edit_items({"id": twin.item_ids()[-1], "deleted": True})
        twin.run_to("2027-07-03")
        second = twin.shop.sign_up({"id": twin.customer_id}, prices=twin.offer.prices[-1:])
        ids = {"subscription_id": second.id, "customer_id": twin.customer_id}
        assert (
            twin.shop.post("/events", {"events": [twin.event(400, **{owner: ids[owner]})]})["accepted"] == 1
        )
        costs.append(twin.cost())
    assert_same(*costs)
