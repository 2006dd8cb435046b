"""The page that replays a product's past periods under proposed prices."""

from datetime import timedelta

from django.http import HttpRequest, HttpResponse

from billing.admin.rate_edits import signed
from billing.reports.charts import percent_of
from billing.reports.simulation import Simulation, simulate
from catalog.admin.rates import PRICING, RateForm, offer_metered_models, rate_values
from catalog.currencies import money
from catalog.forms.amounts import denominate
from catalog.foundation.refusals import Refusal
from catalog.foundation.times import whole_second
from catalog.models import Product
from catalog.stores.admin.acts import page
from catalog.stores.admin.display import Facts, Notice, Panel, Shown, Table, link
from catalog.stores.admin.forms import ActForm, moment_field, show_refusal

CHARTED, LISTED = 12, 200


class RangeForm(ActForm):
    start = moment_field("From")
    to = moment_field("To")


def _results(simulation: Simulation, currency: str) -> list[Panel]:
    total = simulation.total
    if not total.periods:
        return [Notice("No billed period of this product lies within those dates.")]
    ranked = sorted(
        simulation.by_customer.items(), key=lambda pair: (-abs(pair[1].difference), -pair[1].paid)
    )
    peak = max(max(c.paid, c.would_have_paid) for _, c in ranked[:CHARTED])
    bars = [
        (
            customer,
            [(money(amount, currency), percent_of(amount, peak)) for amount in (c.paid, c.would_have_paid)],
        )
        for customer, c in ranked[:CHARTED]
    ]
    rows = [
        (
            link(customer),
            c.periods,
            money(c.paid, currency),
            money(c.would_have_paid, currency),
            signed(c.difference, currency),
        )
        for customer, c in ranked[:LISTED]
    ]
    summary: dict[str, object] = {
        "Paid": money(total.paid, currency),
        "Would have paid": money(total.would_have_paid, currency),
        "Difference": signed(total.difference, currency),
        "Periods": f"{total.periods:,}, of {len(ranked):,} customers",
    }
    return [
        Facts("In total, with fees and tax", summary),
        Shown("The customers most affected", "admin/panels/comparison.html", bars),
        Table(
            f"By customer (the {LISTED} most affected)" if len(ranked) > LISTED else "By customer",
            ["Customer", "Periods", "Paid", "Would have paid", "Difference"],
            rows,
        ),
    ]


def simulation_page(request: HttpRequest, product: Product) -> HttpResponse:
    data, now = request.POST or None, whole_second(product.store.now())
    dates = RangeForm(data, initial={"start": now - timedelta(days=365), "to": now})
    prices = {
        price.meter: price for price in product.prices.select_related("meter").order_by("-pk") if price.meter
    }
    rates = {}
    for meter, price in reversed(prices.items()):
        form = rates[meter] = RateForm(data, initial=rate_values(price), prefix=f"meter{meter.pk}")
        offer_metered_models(form)
        denominate(form, price.currency)
        shown = (*PRICING, "dimension_rates") if meter.dimension_key else PRICING
        form.fields = {name: form.fields[name] for name in shown}

    panels: list[Panel] = []
    if all([form.is_valid() for form in (dates, *rates.values())]):  # noqa: C419
        try:
            proposals = {meter: form.cleaned_data for meter, form in rates.items()}
            panels = _results(
                simulate(product, dates.cleaned_data["start"], dates.cleaned_data["to"], proposals),
                product.currency,
            )
        except Refusal as refusal:
            show_refusal(dates, refusal)
    context = {"opts": product._meta, "original": product, "form": dates, "rates": rates, "panels": panels}
    return page(request, "Simulate new prices", "admin/simulation.html", **context)
