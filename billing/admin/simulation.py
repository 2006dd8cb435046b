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


def _result_panels(simulation: Simulation, currency: str) -> list[Panel]:
    """Returns the simulation's totals, and a chart and a table of the customers most affected."""
    total = simulation.total
    if not total.periods:
        return [Notice("No billed period of this product lies within those dates.")]
    ranked = sorted(
        simulation.by_customer.items(), key=lambda pair: (-abs(pair[1].difference), -pair[1].paid)
    )
    peak = max(max(comparison.paid, comparison.would_have_paid) for _, comparison in ranked[:CHARTED])
    bars = [
        (
            customer,
            [
                (money(amount, currency), percent_of(amount, peak))
                for amount in (comparison.paid, comparison.would_have_paid)
            ],
        )
        for customer, comparison in ranked[:CHARTED]
    ]
    rows = [
        (
            link(customer),
            comparison.periods,
            money(comparison.paid, currency),
            money(comparison.would_have_paid, currency),
            signed(comparison.difference, currency),
        )
        for customer, comparison in ranked[:LISTED]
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
    """Shows a rate form for each of the product's meters, and the result of simulating those rates."""
    data, now = request.POST or None, whole_second(product.store.now())
    dates = RangeForm(data, initial={"start": now - timedelta(days=365), "to": now})
    # Later entries overwrite earlier ones, so a meter with several prices gets its oldest.
    prices = {
        price.meter: price for price in product.prices.select_related("meter").order_by("-pk") if price.meter
    }
    rate_forms = {}
    for meter, price in reversed(prices.items()):
        form = rate_forms[meter] = RateForm(data, initial=rate_values(price), prefix=f"meter{meter.pk}")
        offer_metered_models(form)
        denominate(form, price.currency)
        field_names = (*PRICING, "dimension_rates") if meter.dimension_key else PRICING
        form.fields = {name: form.fields[name] for name in field_names}

    panels: list[Panel] = []
    # A list and not a generator, so that every form is validated even after one has failed.
    if all([form.is_valid() for form in (dates, *rate_forms.values())]):  # noqa: C419
        try:
            proposals = {meter: form.cleaned_data for meter, form in rate_forms.items()}
            panels = _result_panels(
                simulate(product, dates.cleaned_data["start"], dates.cleaned_data["to"], proposals),
                product.currency,
            )
        except Refusal as refusal:
            show_refusal(dates, refusal)
    context = {
        "opts": product._meta,
        "original": product,
        "form": dates,
        "rates": rate_forms,
        "panels": panels,
    }
    return page(request, "Simulate new prices", "admin/simulation.html", **context)
