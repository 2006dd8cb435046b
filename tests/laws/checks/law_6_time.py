"""Time adds up. A fee, or a time-weighted level, costs in proportion to the time that it was held."""

from contextlib import suppress
from datetime import datetime

from tests.laws.cases import check
from tests.laws.twin import Cost, Refused, assert_no_less, assert_same


@check(
    6,
    ways=["plan", "items", "portal"],
    states=["running"],
    deals=["sum", "percent-off", "calendar", "yearly", "inclusive-tax"],
)
def seats_added_at_even_steps(twins):
    costs = []
    for day in ("05", "13", "21"):
        twin = twins.new().run_to(f"2027-07-{day}")
        twin.set_seats(5)
        costs.append(twin.cost())
    assert costs[0].amount > costs[1].amount
    assert_same(costs[0] - costs[1], costs[1] - costs[2])


@check(6, ways=["plan"], states=["running"], deals=["time-weighted"])
def a_level_held_through_a_trial(twins):
    """Fourteen days of it cost twice as much as seven."""
    costs = []
    for days in (7, 14):
        twin = twins.signed_up(twins.deal.but(reports=False, subscription={"trialDays": days}))
        twin.use(3000)
        twin.do("cancel")
        costs.append(twin.cost())
    assert_same(costs[0] + costs[0], costs[1])


def remove_metered_price(twin):
    twin.edit_items({"id": twin.item_ids()[-1], "deleted": True})


@check(6, ways=["items"], states=["running"], deals=["sum", "filters"])
def usage_after_its_price_was_removed(twins):
    twin, quiet = twins.new(), twins.new()
    for each in (twin, quiet):
        remove_metered_price(each)
        each.stop_reporting()
    with suppress(Refused):
        twin.run_to("2027-07-11").use(700)
    assert_same(twin.cost(), quiet.cost())


@check(6, states=["running"], deals=lambda deal: deal.is_level)
def a_level_that_can_no_longer_be_reported(twins):
    """It costs no more than if it had been lowered to 0 then."""
    deal = twins.deal.but(until="2027-09-09")
    twin, lowered = twins.new(deal), twins.new(deal)
    if twins.way == "items":
        remove_metered_price(twin)
    else:
        twin.act("PATCH", twin.offer.meter_path, {"isActive": False})
    for each in (twin, lowered):
        each.stop_reporting()
        with suppress(Refused):
            each.use(0)
    assert_no_less(lowered.cost(), twin.cost())


@check(6, ways=["plan"], states=["running"], deals=["last-level", "max-level"])
def a_level_from_before_a_month_on_another_plan(twins):
    """The other plan does not carry levels over. After the return, the old level must not matter."""
    costs = []
    for level in (5000, 50):
        twin = twins.new()
        twin.stop_reporting()
        twin.use(level)
        twin.move_to(twin.another_offer(meter={"carriesOver": False}), "END_OF_PERIOD")
        twin.run_to("2027-08-10").use(20)
        twin.move_to(twin.offer, "END_OF_PERIOD")
        before_return = twin.cost("2027-09-09")
        costs.append(twin.cost("2027-10-09") - before_return)
    assert_same(*costs)


@check(6, states=["running"], deals=["yearly"])
def a_paid_term_after_a_small_debt(twins):
    """If the subscription ends early, its fee costs no more than the time until then."""
    twin = twins.signed_up()
    fee = twin.cost("2027-06-02")
    twin.card_declines()
    twin.run_to("2027-07-04").stop_reporting()
    cost, subscription = twin.cost("2027-08-09"), twin.row
    usage = sum(
        invoice.total for invoice in subscription.invoices.exclude(kind="SIGNUP").exclude(status="VOID")
    )
    start, term_end = (datetime.fromisoformat(f"{year}-06-01T00:00Z") for year in (2027, 2028))
    held = ((subscription.cancelled_at or term_end) - start) / (term_end - start)
    assert_no_less(Cost(round(fee.amount * held) + usage, 1), cost)
