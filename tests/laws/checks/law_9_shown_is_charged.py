"""What is shown is what is charged. A projection, preview, dashboard figure or dry run equals what follows."""

from billing.reports.revenue import projected_subtotals
from subscriptions.models import Subscription
from tests.laws.cases import check
from tests.laws.checks.law_2_undoing import void_false_events, with_false_events_in_june
from tests.laws.twin import Cost, assert_same


@check(9)
def the_upcoming_invoice_and_the_dashboard(twins):
    twin = twins.new().run_to("2027-07-21")
    shown = twin.shop.get(f"{twin.path}/upcoming-invoice")
    [(_, on_dashboard)] = projected_subtotals(twin.shop.store, Subscription.objects.all())
    twin.cost("2027-08-24")
    invoice = next(
        each
        for each in twin.invoices
        if each["periodEnd"] == shown["periodEnd"] and each["kind"] in ("RENEWAL", "FINAL")
    )
    figures = ("subtotal", "taxAmount", "total", "creditApplied", "amountDue")
    assert [shown[name] for name in figures] == [invoice[name] for name in figures]
    assert on_dashboard == invoice["subtotal"]


@check(9, ways=["plan"], deals=lambda deal: not deal.in_trial)
def the_preview_of_a_change(twins):
    twin = twins.new()
    change = {"product_id": twin.another_offer(fee=3 * twin.deal.fee).product["id"]}
    shown = twin.act("POST", f"{twin.path}/change/preview", change)
    twin.act("POST", f"{twin.path}/change", change)
    assert shown["total"] + shown["unusedTime"] == twin.invoices[-1]["total"]


@check(
    9,
    deals=["percent-off", "commitment", "volume"],
    states=["running", "threshold", "grace", "review", "past-due"],
    exhaustive=True,
)
def a_dry_run_of_voiding(twins):
    """These deals have no tax, and no usage follows, so the change before tax is the change in cost."""
    twin, kept = with_false_events_in_june(twins), with_false_events_in_june(twins)
    for each in (twin, kept):
        each.use(3000, external_id="also false")
        each.stop_reporting()
    shown = void_false_events(twin, dry_run=True)["amountChange"]
    void_false_events(twin)
    assert_same(Cost(shown, 0), twin.cost() - kept.cost())


@check(
    9, ways=["plan"], deals=["sum", "volume", "percent-off"], states=["running", "threshold"], exhaustive=True
)
def a_simulation_of_the_same_rates(twins):
    twin = with_false_events_in_june(twins)
    void_false_events(twin)
    twin.cost()
    replay = {
        "from": "2027-06-01",
        "to": "2027-08-01",
        "meters": [{"meterId": twin.offer.meter_id, **twin.deal.rate}],
    }
    total = twin.shop.post(f"/products/{twin.product['id']}/simulations", replay)["total"]
    assert total["paid"] == total["wouldHavePaid"] > 0
