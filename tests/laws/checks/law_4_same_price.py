"""The same price is the same price. A swap to an identical plan or item changes no fee, discount or level charge."""

from decimal import Decimal

from tests.laws.cases import check
from tests.laws.deals import TAX_RATE
from tests.laws.twin import assert_same


def swap(twins):
    # A yearly deal without usage has no invoice in July to delay, so it keeps its usage.
    deal = twins.deal if twins.deal.is_yearly else twins.deal.fees_only
    twin = twins.new(deal)
    twin.move_to(twin.another_offer())
    assert_same(twin.cost(), twins.idle_cost_on_present_plan(deal))


# Another plan is not identical to a negotiated one.
@check(4, deals=lambda deal: not deal.negotiated)
def an_identical_offer(twins):
    swap(twins)


@check(4, ways=["items"], states=["running"], deals=lambda deal: deal.coupon or deal.expiring_credit)
def identical_items_after_a_discount_or_a_grant(twins):
    swap(twins)


@check(4, ways=["plan"], states=["running"], deals=["sum", "max-level"], may_be_refused=True)
def a_price_restated_with_its_tax(twins):
    deal = twins.deal.but(taxed=True, rate={"unitPrice": 4})
    twin, with_tax = twins.new(deal), 1 + Decimal(TAX_RATE)
    twin.act(
        "PATCH", f"/products/{twin.product['id']}", {"taxInclusive": True, "price": int(deal.fee * with_tax)}
    )
    twin.act("PATCH", twin.offer.meter_path, {"unitPrice": int(deal.rate["unitPrice"] * with_tax)})
    assert_same(twin.cost(), twins.idle_cost(deal))
