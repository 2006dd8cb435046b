"""Timing is not price.

Threshold invoices, grace, review, a decline that is later paid, and paying by transfer change when a customer
pays, never how much.
"""

from collections import Counter

from tests.laws import exceptions
from tests.laws.cases import check
from tests.laws.deals import MONTHLY_USAGE, YEARLY
from tests.laws.states import STATES
from tests.laws.twin import assert_same

DELAYS = [name for name, state in STATES.items() if state.timing_of]


def after(twins, action):
    """Returns two twins who have taken the action: one in the case's state, and one who pays on time."""
    pair = twins.new(), twins.new(state=twins.timing_reference)
    for twin in pair:
        action(twin)
    return pair


@check(1, states=DELAYS, exhaustive=True)
def no_action(twins):
    assert_same(twins.idle_cost(), twins.idle_cost(state=twins.timing_reference))


@check(1, states=DELAYS, deals=["sum", "commitment", "yearly"], exhaustive=True)
def a_new_commitment(twins):
    delayed, prompt = after(twins, lambda twin: twin.act("PATCH", twin.path, {"minimumCommitment": 9000}))
    assert_same(delayed.cost(), prompt.cost())


def earned(twin):
    amounts = Counter()
    for row in twin.shop.get("/reports/revenue", by="meter", to="2028-12")["items"]:
        amounts[row["month"], "usage" if row["meterId"] else "fees"] += row["earned"]
    return amounts


# Cancelling undoes an unpaid change, which then is never paid for.
@check(1, states=[name for name in DELAYS if name != "change-unpaid"])
def cancelling_now(twins):
    """The store earns the same too, month by month."""

    def cancel(twin):
        twin.act("POST", f"{twin.path}/cancel", exceptions.CANCEL_NOW)
        twin.stop_reporting()

    delayed, prompt = after(twins, cancel)
    cost = delayed.cost()
    assert_same(cost, prompt.cost())
    ours, theirs = earned(delayed), earned(prompt)
    apart = {
        key: (ours[key], theirs[key])
        for key in {*ours, *theirs}
        if abs(ours[key] - theirs[key]) > cost.roundings
    }
    assert not apart, f"earned {sorted(apart.items())[:4]}"


@check(1, states=["running"], deals=lambda deal: deal.coupon)
def invoicing_usage_monthly(twins):
    """At one rate for every unit, a year's usage costs the same in twelve invoices as in one."""
    year = twins.deal.but(fee=36_000, until="2028-06-09")
    assert_same(twins.idle_cost(year.but(product=MONTHLY_USAGE)), twins.idle_cost(year.but(product=YEARLY)))
