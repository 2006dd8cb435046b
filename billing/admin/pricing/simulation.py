"""The page that replays a product's past periods under proposed prices."""

from datetime import timedelta

from django.http import HttpRequest, HttpResponse

from billing.admin.pricing.rate_edits import signed_money
from billing.reports.charts import percent_of
from billing.reports.simulation import Simulation, simulate
from catalog.admin.rates import BASIC_RATE_FIELDS, RateForm, limit_to_metered_models, rate_form_values
from catalog.currencies import money
from catalog.forms.amounts import set_form_currency
from catalog.foundation.formats.times import whole_second
from catalog.foundation.refusals import Refusal
from catalog.models import Product
from catalog.stores.admin.actions import render_admin_page
from catalog.stores.admin.display import Facts, Notice, Panel, Table, TemplatePanel, link
from catalog.stores.admin.forms import ActionForm, datetime_field, show_refusal

MAX_CHARTED_CUSTOMERS, MAX_LISTED_CUSTOMERS = 12, 200


class TimeRangeForm(ActionForm):
    start = datetime_field("From")
    to = datetime_field("To")


def _result_panels(simulation: Simulation, currency: str) -> list[Panel]:
    """Returns the simulation's totals, and a chart and a table of the customers most affected."""
    total = simulation.total
    if not total.periods:
        return [Notice("No billed period of this product lies within those dates.")]
    ranked = sorted(
        simulation.by_customer.items(), key=lambda pair: (-abs(pair[1].difference), -pair[1].paid)
    )
    peak = max(
        max(comparison.paid, comparison.would_have_paid) for _, comparison in ranked[:MAX_CHARTED_CUSTOMERS]
    )
    bars = [
        (
            customer,
            [
                (money(amount, currency), percent_of(amount, peak))
                for amount in (comparison.paid, comparison.would_have_paid)
            ],
        )
        for customer, comparison in ranked[:MAX_CHARTED_CUSTOMERS]
    ]
    rows = [
        (
            link(customer),
            comparison.periods,
            money(comparison.paid, currency),
            money(comparison.would_have_paid, currency),
            signed_money(comparison.difference, currency),
        )
        for customer, comparison in ranked[:MAX_LISTED_CUSTOMERS]
    ]
    summary: dict[str, object] = {
        "Paid": money(total.paid, currency),
        "Would have paid": money(total.would_have_paid, currency),
        "Difference": signed_money(total.difference, currency),
        "Periods": f"{total.periods:,}, of {len(ranked):,} customers",
    }
    return [
        Facts("In total, with fees and tax", summary),
        TemplatePanel("The customers most affected", "admin/panels/comparison.html", bars),
        Table(
            f"By customer (the {MAX_LISTED_CUSTOMERS} most affected)"
            if len(ranked) > MAX_LISTED_CUSTOMERS
            else "By customer",
            ["Customer", "Periods", "Paid", "Would have paid", "Difference"],
            rows,
        ),
    ]


def simulation_page(request: HttpRequest, product: Product) -> HttpResponse:
    """Shows a rate form for each of the product's meters, and the result of simulating those rates."""
    data, now = request.POST or None, whole_second(product.store.now())
    dates = TimeRangeForm(data, initial={"start": now - timedelta(days=365), "to": now})
    # Later entries overwrite earlier ones, so a meter with several prices gets its oldest.
    prices = {
        price.meter: price for price in product.prices.select_related("meter").order_by("-pk") if price.meter
    }
    rate_forms = {}
    for meter, price in reversed(prices.items()):
        form = rate_forms[meter] = RateForm(data, initial=rate_form_values(price), prefix=f"meter{meter.pk}")
        limit_to_metered_models(form)
        set_form_currency(form, price.currency)
        field_names = (*BASIC_RATE_FIELDS, "dimension_rates") if meter.dimension_key else BASIC_RATE_FIELDS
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
    return render_admin_page(request, "Simulate new prices", "admin/simulation.html", **context)
