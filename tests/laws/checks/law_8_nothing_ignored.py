"""Nothing accepted is ignored.

Each accepted event is priced, or says why not. A setting that can have no effect is refused.
"""

from tests.laws.cases import check


def assert_more(cost, other):
    difference = cost - other
    assert difference.amount > difference.roundings, f"{cost.amount} is no more than {other.amount}"


@check(8)
def an_event(twins):
    """It is July's last and largest, so every kind of meter must charge for it."""
    twin = twins.new().run_to("2027-07-25")
    twin.use(20_000)
    assert_more(twin.cost(), twins.idle_cost())


@check(
    8,
    states=["running"],
    deals=["sum", "graduated", "volume", "filters", "time-weighted"],
    may_be_refused=True,
)
def a_negotiated_rate(twins):
    twin = twins.new()
    twin.negotiate(unitPrice=50)
    assert_more(twin.cost(), twins.idle_cost())
