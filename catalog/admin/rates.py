"""The form fields that edit a price's rates and tiers, and the preview of what a quantity would cost."""

from collections.abc import Mapping, Sequence
from decimal import Decimal
from functools import partial
from typing import Any, ClassVar

from django import forms
from django.core.exceptions import ValidationError
from django.http import HttpRequest, JsonResponse
from django.shortcuts import get_object_or_404
from django.utils.datastructures import MultiValueDict

from catalog.currencies import currency_code, major_text, money
from catalog.forms.amounts import (
    CountField,
    CurrencyAwareField,
    NumberField,
    RateField,
    parse_number,
    parse_rate,
    set_form_currency,
)
from catalog.foundation.formats.times import EARLIEST
from catalog.foundation.refusals import Invalid, Refusal
from catalog.models import Price
from catalog.numbers import decimal_text, exact_decimal
from catalog.price_text import show_cost
from catalog.prices import apply_price_changes
from catalog.pricing import Model, Tier, cost
from catalog.stores.admin.access import visible_stores
from catalog.stores.admin.display import Panel, TemplatePanel
from catalog.stores.admin.forms import ActionForm


class GridWidget(forms.Widget):
    """A table of text inputs. It always ends with a blank row, and a script in the page can add more."""

    template_name = "admin/widgets/grid.html"
    use_fieldset = True
    # The currency shown beside every column except the first.
    unit = ""

    def __init__(self, columns: Sequence[str]) -> None:
        super().__init__()
        self.columns = columns

    def get_context(self, name: str, value: Any, attrs: dict[str, Any] | None) -> dict[str, Any]:
        blank_row = [""] * len(self.columns)
        rows = [*value, blank_row] if value else [blank_row, blank_row]
        return {
            "name": name,
            "columns": self.columns,
            "unit": self.unit,
            "rows": [zip(self.columns, row, strict=False) for row in rows],
        }

    def value_from_datadict(self, data: Mapping[str, Any], files: Any, name: str) -> list[list[str]]:
        """Splits the submitted cells, which all have the same name, into rows. Blank rows are dropped."""
        cells = [cell.strip() for cell in data.getlist(name)] if isinstance(data, MultiValueDict) else []
        width = len(self.columns)
        rows = [cells[start : start + width] for start in range(0, len(cells) - width + 1, width)]
        return [row for row in rows if any(row)]


class GridField(CurrencyAwareField):
    """A field that is entered as a table. A subclass names the `columns`, and `parse` reads the rows."""

    columns: ClassVar[Sequence[str]]

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(required=False, widget=GridWidget(self.columns), **kwargs)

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
                parse_number(bound) if bound else None,
                parse_rate(rate or "0", self.currency),
                parse_rate(flat or "0", self.currency),
            )
            for bound, rate, flat in rows
        )


class DimensionRatesField(GridField):
    columns = ("Value", "Unit price")

    def parse(self, rows: list[list[str]]) -> dict[str, Decimal]:
        if len({value for value, _ in rows}) < len(rows) or any("\0" in value for value, _ in rows):
            raise Invalid("each value must be plain text, and stand only once")
        return {value: parse_rate(rate, self.currency) for value, rate in rows}


BASIC_RATE_FIELDS = ("model", "unit_amount", "unit_quantity", "tiers", "settlement", "included_units")
ADVANCED_RATE_FIELDS = ("dimension_rates", "rounding", "flat_fee_at_zero", "late_events", "rebill_hours")
RATE_FIELDS = (*BASIC_RATE_FIELDS, *ADVANCED_RATE_FIELDS)


def rate_fields() -> dict[str, forms.Field]:
    """Returns a form field for each name in `RATE_FIELDS`."""
    custom: dict[str, Any] = {
        "unit_amount": RateField(
            label="Unit price", initial=0, help_text="For as many units as the next field says."
        ),
        "unit_quantity": CountField(
            label="Per how many units",
            initial=1,
            help_text="For 3.00 per million, put 3.00 above and 1,000,000 here.",
        ),
        "tiers": TiersField(help_text="For a graduated or volume price. Leave the last tier's bound empty."),
        "settlement": forms.ChoiceField(
            label="Allowance",
            initial=Price.Settlement.ARREARS,
            choices=[
                (Price.Settlement.ARREARS, "None: every unit is billed"),
                (Price.Settlement.BASE_PLUS_OVERAGE, "Some units are included"),
            ],
        ),
        "included_units": NumberField(required=False, help_text="In each period, with an allowance."),
        "dimension_rates": DimensionRatesField(
            label="Rates by dimension",
            help_text="For a meter with a dimension key. Any other value has the unit price.",
        ),
    }
    return forms.fields_for_model(Price, [name for name in RATE_FIELDS if name not in custom]) | custom


def rate_form_values(price: Price) -> dict[str, Any]:
    """Returns a price's rates as the initial values of the rate fields."""
    in_major_units = partial(major_text, currency=price.currency, grouped=True)
    return {name: getattr(price, name) for name in RATE_FIELDS} | {
        "tiers": [
            [
                "" if tier.up_to is None else decimal_text(tier.up_to, grouped=True),
                in_major_units(tier.unit_amount),
                in_major_units(tier.flat_amount),
            ]
            for tier in price.tiers
        ],
        "dimension_rates": [[value, in_major_units(rate)] for value, rate in price.dimension_rates.items()],
    }


def limit_to_metered_models(form: forms.BaseForm) -> None:
    """Removes the flat fee from the form's pricing models. It ignores usage, so a meter cannot have it."""
    field = form.fields["model"]
    assert isinstance(field, forms.ChoiceField)
    field.choices = [choice for choice in Price.MODELS if choice[0] != Model.FLAT]


def with_rate_fields(base: type[forms.BaseForm]) -> Any:
    """Returns a subclass of the form class that also has the rate fields."""
    return type(f"Rated{base.__name__}", (base,), {**rate_fields()})


RateForm = with_rate_fields(ActionForm)


def _price_from_form(request: HttpRequest) -> Price:
    """Builds an unsaved price from the rate fields as the operator has filled them in so far."""
    form, currency = RateForm(request.POST), currency_code(request.POST.get("currency") or "USD")
    set_form_currency(form, currency)
    for name in ("dimension_rates", "late_events", "rebill_hours"):
        del form.fields[name]
    form.fields["settlement"].required = False  # A browser does not send the field once it is locked.
    if not form.is_valid():
        name, (problem, *_) = next(iter(form.errors.items()))
        raise ValidationError(f"{form[name].label}: {problem}")
    settlement = "ARREARS" if form.cleaned_data["included_units"] is None else "BASE_PLUS_OVERAGE"
    price = Price(currency=currency, created_at=EARLIEST, updated_at=EARLIEST)
    apply_price_changes(price, form.cleaned_data | {"settlement": settlement})
    return price


def preview_cost(request: HttpRequest) -> JsonResponse:
    """Answers the page's script with what a quantity would cost, and how that is worked out.

    It uses the rates that are now typed in the form. A read-only viewer has no such form, so their page sends
    the id of a saved `price` instead.
    """
    try:
        if price_id := request.POST.get("price", "").replace("\0", ""):
            price = get_object_or_404(Price, public_id=price_id, store__in=visible_stores(request))
        else:
            price = _price_from_form(request)
        quantity = exact_decimal(parse_number(request.POST.get("quantity", "").strip()), "the quantity")
    except Refusal as refusal:
        return JsonResponse({"text": refusal.sentence()})
    except ValidationError as error:
        return JsonResponse({"text": error.messages[0]})
    amount = money(cost(price.tariff, quantity).amount, price.currency)
    return JsonResponse({"text": f"{show_cost(price.tariff, quantity, price.currency, 'units')} = {amount}"})


def cost_calculator_panel(price: Price) -> Panel:
    """Returns a panel that prices a quantity at the saved rates, for a viewer who has no rate form."""
    return TemplatePanel("What would a quantity cost?", "admin/panels/calculator.html", price)
