"""The form fields of a rate, with its tier editor, and the preview of what a quantity costs under it."""

from collections.abc import Mapping, Sequence
from decimal import Decimal
from typing import Any, ClassVar

from django import forms
from django.core.exceptions import ValidationError
from django.http import HttpRequest, JsonResponse
from django.utils.datastructures import MultiValueDict

from catalog.arithmetic import show_cost
from catalog.currencies import currency_code, money
from catalog.foundation.refusals import Invalid, Refusal
from catalog.foundation.times import EARLIEST
from catalog.models import Price
from catalog.numbers import exact_decimal, plain
from catalog.prices import revise
from catalog.pricing import Model, Tier, cost
from catalog.stores.admin.forms import ActForm


class Grid(forms.Widget):
    """Rows of text inputs. There are always spare rows, and a script adds more."""

    template_name = "admin/widgets/grid.html"

    def __init__(self, columns: Sequence[str]) -> None:
        super().__init__()
        self.columns = columns

    def get_context(self, name: str, value: Any, attrs: dict[str, Any] | None) -> dict[str, Any]:
        rows = [*(value or []), *[[""] * len(self.columns)] * (1 if value else 2)]
        return {
            "name": name,
            "columns": self.columns,
            "rows": [zip(self.columns, row, strict=False) for row in rows],
        }

    def value_from_datadict(self, data: Mapping[str, Any], files: Any, name: str) -> list[list[str]]:
        cells = [cell.strip() for cell in data.getlist(name)] if isinstance(data, MultiValueDict) else []
        width = len(self.columns)
        return [
            row
            for start in range(0, len(cells) - width + 1, width)
            if any(row := cells[start : start + width])
        ]


class GridField(forms.Field):
    columns: ClassVar[Sequence[str]]

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(required=False, widget=Grid(self.columns), **kwargs)

    def parse(self, rows: list[list[str]]) -> object:
        raise NotImplementedError

    def clean(self, value: list[list[str]]) -> object:
        try:
            return self.parse(value)
        except Invalid as refusal:
            raise ValidationError(refusal.sentence()) from None


class TiersField(GridField):
    columns = ("Up to", "Unit price", "Flat fee")

    def parse(self, rows: list[list[str]]) -> tuple[Tier, ...]:
        return tuple(
            Tier(
                exact_decimal(bound, "an upper bound") if bound else None,
                exact_decimal(rate or 0, "a unit price"),
                exact_decimal(flat or 0, "a flat fee"),
            )
            for bound, rate, flat in rows
        )


class DimensionRatesField(GridField):
    columns = ("Value", "Unit price")

    def parse(self, rows: list[list[str]]) -> dict[str, Decimal]:
        if len({value for value, _ in rows}) < len(rows) or any("\0" in value for value, _ in rows):
            raise Invalid("each value must be plain text, and stand only once")
        return {value: exact_decimal(rate, "a unit price") for value, rate in rows}


PRICING = ("model", "unit_amount", "unit_quantity", "tiers", "settlement", "included_units")
FINE_POINTS = ("dimension_rates", "rounding", "flat_fee_at_zero", "late_events", "rebill_hours")
RATE_FIELDS = (*PRICING, *FINE_POINTS)


def rate_fields() -> dict[str, forms.Field]:
    grids: dict[str, Any] = {
        "tiers": TiersField(
            help_text="For a graduated or volume price, in minor units. Leave the last tier's bound empty."
        ),
        "dimension_rates": DimensionRatesField(
            label="Rates by dimension",
            help_text="For a meter with a dimension key. Any other value has the unit price.",
        ),
    }
    return forms.fields_for_model(Price, [name for name in RATE_FIELDS if name not in grids]) | grids


def rate_values(price: Price) -> dict[str, Any]:
    return {name: getattr(price, name) for name in RATE_FIELDS} | {
        "tiers": [
            ["" if t.up_to is None else plain(t.up_to), plain(t.unit_amount), plain(t.flat_amount)]
            for t in price.tiers
        ],
        "dimension_rates": [[value, plain(rate)] for value, rate in price.dimension_rates.items()],
    }


def offer_metered_models(form: forms.BaseForm) -> None:
    """A flat fee takes no account of usage, so a meter cannot have one."""
    field = form.fields["model"]
    assert isinstance(field, forms.ChoiceField)
    field.choices = [choice for choice in Price.MODELS if choice[0] != Model.FLAT]


def with_rate_fields(base: type[forms.BaseForm]) -> Any:
    return type(f"Rated{base.__name__}", (base,), {**rate_fields()})


RateForm = with_rate_fields(ActForm)


def preview_cost(request: HttpRequest) -> JsonResponse:
    """Prices a quantity under the values that a form has now. Nothing is read or saved."""
    form = RateForm(request.POST)
    for name in ("dimension_rates", "late_events", "rebill_hours"):
        del form.fields[name]
    form.fields["settlement"].required = False  # It is not sent once it is locked.
    if not form.is_valid():
        name, (problem, *_) = next(iter(form.errors.items()))
        return JsonResponse({"text": f"{form[name].label}: {problem}"})
    rate = form.cleaned_data | {
        "settlement": "ARREARS" if form.cleaned_data["included_units"] is None else "BASE_PLUS_OVERAGE"
    }
    price = Price(currency="USD", created_at=EARLIEST, updated_at=EARLIEST)
    try:
        currency = currency_code(request.POST.get("currency") or "USD")
        quantity = exact_decimal(request.POST.get("quantity", "").replace(",", "").strip(), "the quantity")
        revise(price, rate)
    except Refusal as refusal:
        return JsonResponse({"text": refusal.sentence()})
    amount = money(cost(price.tariff, quantity).amount, currency)
    return JsonResponse({"text": f"{show_cost(price.tariff, quantity, currency)} = {amount}"})
