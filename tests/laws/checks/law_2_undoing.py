"""Undone is never done.

Voided events, an unpaid change that is undone, and a scheduled change that is withdrawn cost the same as if they
had not happened. Negotiated terms survive them.
"""

from tests.laws.cases import check
from tests.laws.deals import YEARLY
from tests.laws.twin import MOMENT, assert_same


def void_false_events(twin, **options):
    body = {"subscription_id": twin.id, "external_ids": ["false", "also false"], "reason": "A bug", **options}
    answer = twin.act("POST", "/events/void", body)
    assert answer["voided"]
    return answer


def with_false_events_in_june(twins):
    twin = twins.signed_up().run_to("2027-06-15")
    twin.use(8000, external_id="false")
    return twin.run_to(MOMENT)


@check(2)
def voided_events(twins):
    twin = with_false_events_in_june(twins)
    void_false_events(twin)
    assert_same(twin.cost(), twins.idle_cost())


@check(
    2,
    deals=lambda deal: deal.coupon or deal.taxed or deal.expiring_credit,
    states=["running", "threshold"],
    exhaustive=True,
)
def events_voided_after_a_change(twins):
    twin, honest = with_false_events_in_june(twins), twins.new()
    for each in (twin, honest):
        each.set_seats(5)
    void_false_events(twin)
    assert_same(twin.cost(), honest.cost())


def leave_unpaid(twin, change):
    """Makes a change that is to be paid by transfer, and returns the route that voids its invoice."""
    collection = twin.read()["collection"]
    twin.act("PATCH", twin.path, {"collection": "TRANSFER"})
    change()
    twin.act("PATCH", twin.path, {"collection": collection})
    invoice = twin.row.invoices.filter(kind__endswith="_CHANGE").latest("pk")
    return f"/invoices/{invoice.public_id}/void"


@check(2, deals=lambda deal: not deal.in_trial)
def an_unpaid_change(twins):
    twin = twins.new()
    dearer = twin.another_offer(fee=3 * twin.deal.fee)
    void = leave_unpaid(twin, lambda: twin.move_to(dearer))
    twin.run_to("2027-07-03T18:00").act("POST", void)
    assert_same(twin.cost(), twins.idle_cost())


@check(2, ways=["plan"], states=["running"], deals=["sum", "allowance", "commitment", "max", "yearly"])
def a_change_left_unpaid_for_months(twins):
    """The change is to a year's fee, so its term is still running when it is undone."""
    deal = twins.deal if twins.deal.is_yearly else twins.deal.but(until="2027-09-09")
    twin = twins.new(deal)
    if deal.is_yearly:
        void = leave_unpaid(twin, lambda: twin.set_seats(10))
    else:
        void = leave_unpaid(twin, lambda: twin.move_to(twin.another_offer(fee=36_000, product=YEARLY)))
    idle = twins.new(deal)
    for each in (twin, idle):
        each.run_to("2027-08-10").use(900)
    twin.run_to("2027-08-20").act("POST", void)
    assert_same(twin.cost(), idle.cost())


@check(2, ways=["plan", "portal"], deals=lambda deal: not deal.in_trial)
def a_withdrawn_change(twins):
    twin = twins.new()
    twin.move_to(twin.another_offer(fee=1000), "END_OF_PERIOD")
    twin.move_to(twin.offer, "END_OF_PERIOD")
    assert_same(twin.cost(), twins.idle_cost_on_present_plan())


@check(2, states=["threshold"], deals=["sum", "volume", "inclusive-tax"], may_be_refused=True)
def a_voided_threshold_invoice(twins):
    """Its usage is billed with the period's own invoice instead."""
    deal = twins.deal.but(subscription={"collection": "TRANSFER"})
    twin = twins.new(deal)
    unpaid = twin.row.invoices.filter(status="OPEN").order_by("pk")
    twin.act("POST", f"/invoices/{unpaid.filter(kind='THRESHOLD')[0].public_id}/void")
    twin.act("POST", f"/invoices/{unpaid.get(kind='RENEWAL').public_id}/reissue")
    assert_same(twin.cost(), twins.idle_cost(deal))
