"""Customers cannot discount themselves.

No sequence of portal actions lowers the price of usage that was accepted, sheds a commitment or a negotiated
fee, stretches a coupon, or gets a whole allowance for a part of its fee.
"""

from dataclasses import replace

from tests.laws.cases import check
from tests.laws.deals import YEARLY
from tests.laws.twin import assert_no_less

PORTAL = {"ways": ["portal"], "may_be_refused": True}


@check(7, **PORTAL, deals=lambda deal: deal.is_level or "includedUnits" in deal.rate)
def a_cap_and_then_a_dearer_rate(twins):
    deal = twins.deal.but(until="2027-09-09")
    capped, uncapped = twins.new(deal), twins.new(deal)
    capped.set_own_cap(capped.current["usageAmount"])
    for each in (capped, uncapped):
        each.stop_reporting()
        each.move_to(each.another_offer(fee=1000, rate={"unitPrice": 20}))
    assert_no_less(capped.cost(), uncapped.cost())


@check(7, **PORTAL)
def a_dearer_plan_and_back(twins):
    twin = twins.new()
    twin.move_to(twin.another_offer(fee=twin.deal.fee + 1))
    twin.move_to(twin.offer)
    assert_no_less(twin.cost(), twins.idle_cost_on_present_plan())


@check(7, **PORTAL, states=["running"], deals=["negotiated"])
def another_plan_and_back_in_a_trial(twins):
    deal = twins.deal.but(subscription={"trialDays": 45, "amount": 3000}, until="2027-08-24")
    twin = twins.new(deal)
    twin.move_to(twin.another_offer())
    twin.move_to(twin.offer)
    assert_no_less(twin.cost(), twins.idle_cost(deal))


@check(7, **PORTAL, states=["running"], deals=["yearly"])
def a_monthly_commitment_for_a_yearly_one(twins):
    deal = twins.deal.but(product={"minimumCommitment": 5000})
    twin = twins.new(deal)
    twin.move_to(
        twin.shop.offer(replace(deal, fee=deal.fee + 1, product=YEARLY | {"minimumCommitment": 5000}), "plan")
    )
    assert_no_less(twin.cost(), twins.idle_cost(deal))


@check(7, **PORTAL, states=["running"], deals=["percent-off-twice"])
def a_coupon_for_months_on_a_yearly_plan(twins):
    """The yearly plan costs twelve months' fees, so the coupon must be worth no more than before."""
    deal = twins.deal.but(coupon={"periods": 3}, reports=False)
    no_coupon = replace(deal, coupon=None)

    def cost_after_moving(sold):
        twin = twins.new(sold)
        twin.move_to(twin.another_offer(fee=12 * sold.fee + 1, product=YEARLY))
        return twin.cost()

    worth_before = twins.idle_cost(no_coupon) - twins.idle_cost(deal)
    assert_no_less(worth_before, cost_after_moving(no_coupon) - cost_after_moving(deal))


@check(7, **PORTAL, states=["running"], deals=["sum", "allowance"])
def a_day_of_a_large_allowance(twins):
    """It costs no less than the cheaper of staying, and of having had the large plan all month."""
    large = {"fee": 31_000, "rate": {"settlement": "BASE_PLUS_OVERAGE", "includedUnits": 50_000}}
    costs = {}
    for upgrade_on in ("2027-07-31", "2027-07-03", None):
        twin = twins.new()
        if upgrade_on:
            twin.run_to(upgrade_on).move_to(twin.another_offer(**large))
        twin.run_to("2027-07-31").use(45_000)
        if upgrade_on:
            twin.move_to(twin.offer)
        costs[upgrade_on] = twin.cost()
    assert_no_less(costs.pop("2027-07-31"), min(costs.values(), key=lambda cost: cost.amount))
