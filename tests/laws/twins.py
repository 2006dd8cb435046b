"""Makes the twins of one case, and audits their stores afterwards."""

from billing.verify.stores import verify_store
from tests.laws.deals import DEALS
from tests.laws.selling import LawShop
from tests.laws.states import STATES
from tests.laws.twin import MOMENT, Twin

# Many cases compare with a twin who does nothing, whose cost need be found only once.
_idle_costs = {}


class Twins:
    def __init__(self, site, case):
        self.site, self.shops = site, []
        self.deal, self.state, self.way = DEALS[case.deal], case.state, case.way

    @property
    def timing_reference(self):
        """The state that differs from this case's only in when the customer pays."""
        return STATES[self.state].timing_of

    def signed_up(self, deal=None, state=None, way=None):
        """Returns a twin who has just subscribed. It has the case's deal, state and way in, or those given."""
        deal = deal or self.deal
        self.shops.append(LawShop.open(self.site, on=deal.start))
        return Twin(self.shops[-1], deal, STATES[state or self.state], way or self.way)

    def new(self, deal=None, state=None, way=None):
        """Returns a twin at the moment of the action."""
        twin = self.signed_up(deal, state, way).run_to(MOMENT)
        if not twin.state.holds(twin):
            raise RuntimeError(f"the twin did not reach the state {state or self.state}")
        return twin

    def idle_cost(self, deal=None, state=None):
        """Returns the cost of a twin who does nothing at that moment."""
        key = (repr(deal or self.deal), state or self.state, self.way == "items")
        if key not in _idle_costs:
            _idle_costs[key] = self.new(deal, state).cost()
        return _idle_costs[key]

    def idle_cost_on_present_plan(self, deal=None):
        """As `idle_cost`, for a check that chooses a plan, which rightly replaces a scheduled change."""
        replaced = self.state == "scheduled" and self.way != "items" and not self.deal.add_on
        return self.idle_cost(deal, "running" if replaced else None)

    def close(self):
        for shop in self.shops:
            shop.close()

    def audit(self):
        differences = [each for shop in self.shops for each in verify_store(shop.store)]
        assert not differences, f"the auditor found: {differences}"
