"""Admin forms only parse. The rules are the actions', whose refusals come back as the form's errors."""

import json
from collections.abc import Iterable
from typing import Any

from django import forms
from django.core.validators import MaxLengthValidator
from django.db import models
from django.utils.text import capfirst
from unfold import widgets

from catalog.calendars import zone_choices
from catalog.forms.amounts import (
    Affixed,
    CurrencyField,
    InCurrency,
    Lines,
    MoneyField,
    PercentField,
    denominate,
)
from catalog.forms.places import CountryField, RegionField, offer_places
from catalog.foundation.fields import AmountField
from catalog.foundation.refusals import Refusal
from catalog.numbers import plain
from catalog.stores.audit import in_words
from catalog.stores.models import Store

# Of a field that states no limit of its own.
LONGEST_TEXT = 10_000
STYLED: tuple[tuple[type[forms.Widget], type[forms.Widget]], ...] = (
    (forms.CheckboxSelectMultiple, widgets.UnfoldAdminCheckboxSelectMultipleWidget),
    (forms.RadioSelect, widgets.UnfoldAdminRadioSelectWidget),
    (forms.CheckboxInput, widgets.UnfoldBooleanSwitchWidget),
    (forms.Select, widgets.UnfoldAdminSelectWidget),
    (forms.Textarea, widgets.UnfoldAdminTextareaWidget),
    (forms.PasswordInput, widgets.UnfoldAdminPasswordWidget),
    (forms.EmailInput, widgets.UnfoldAdminEmailInputWidget),
    (forms.NumberInput, widgets.UnfoldAdminIntegerFieldWidget),
    (forms.TextInput, widgets.UnfoldAdminTextInputWidget),
)


class ZoneField(forms.ChoiceField):
    def __init__(self, **kwargs: Any) -> None:
        super().__init__(choices=zone_choices, **kwargs)


class LinesField(forms.CharField):
    """A browser sends each line's end as two characters, which would count as a change."""

    def to_python(self, value: Any) -> str | None:
        return (text := super().to_python(value)) and text.replace("\r\n", "\n")


class MomentInput(forms.DateTimeInput):
    input_type = "datetime-local"

    def __init__(self) -> None:
        super().__init__({"step": 1, "class": "mb-input"}, "%Y-%m-%dT%H:%M:%S")


def moment_field(label: str, *, required: bool = True, help_text: str = "") -> forms.DateTimeField:
    return forms.DateTimeField(
        label=label, required=required, help_text=f"{help_text} In UTC.".strip(), widget=MomentInput
    )


LISTS: dict[str, type[forms.Field]] = {
    "country": CountryField,
    "region": RegionField,
    "currency": CurrencyField,
    "timezone": ZoneField,
}


def form_field(column: models.Field[Any, Any], **kwargs: Any) -> Any:
    """A model's field for a form: amounts in major units, and lists to choose from."""
    said: dict[str, Any] = {
        "label": capfirst(column.verbose_name),
        "required": not column.blank,
        "help_text": column.help_text,
    }
    if column.name in LISTS:
        return LISTS[column.name](**said, initial=column.get_default())
    if isinstance(column, models.DateTimeField):
        return moment_field(**said)
    if isinstance(column, AmountField):
        kwargs["form_class"] = MoneyField
    elif type(column) is models.TextField:
        kwargs.setdefault("form_class", LinesField)
    return column.formfield(**kwargs)


def style(form: forms.BaseForm) -> None:
    """Gives each of Django's plain widgets the theme's look."""
    for field in form.fields.values():
        if styled := next((ours for usual, ours in STYLED if type(field.widget) is usual), None):
            old, field.widget = field.widget, styled(attrs=field.widget.attrs)
            field.widget.is_required = old.is_required
            for name in ("choices", "input_type"):
                if hasattr(old, name):
                    setattr(field.widget, name, getattr(old, name))
        if type(field) is forms.CharField and field.max_length is None:
            field.validators.append(MaxLengthValidator(LONGEST_TEXT))
        if isinstance(field.widget, forms.Textarea):
            field.widget.attrs["rows"] = 3
        if isinstance(field.widget, Affixed | Lines | forms.FileInput):
            field.widget.attrs["class"] = "mb-input"


def _value(form: forms.BaseForm, name: str) -> str:
    given = form.data.get(name) if form.is_bound else form.get_initial_for_field(form.fields[name], name)
    return str(given or "")


def give_currency(form: forms.BaseForm, row: object) -> None:
    """Its amounts are in the currency that it chooses, or in that of the product that it chooses, or in the row's."""
    if not any(isinstance(field, InCurrency) for field in form.fields.values()):
        return
    chosen, products = "", form.fields.get("product")
    if "currency" in form.fields:
        chosen = _value(form, "currency").upper()[:3]
    elif isinstance(products, forms.ModelChoiceField) and products.queryset is not None:
        currencies = {str(pk): currency for pk, currency in products.queryset.values_list("pk", "currency")}
        products.widget.attrs["data-currencies"] = json.dumps(currencies)
        chosen = currencies.get(_value(form, "product"), "")
    denominate(form, chosen or getattr(row, "currency", "") or "USD")


def as_typed(form: forms.BaseForm, names: Iterable[str]) -> dict[str, object]:
    """Those of a valid form's values, as the audit log shows them."""
    shown: dict[str, object] = {}
    for name in names:
        field, value = form.fields[name], form.cleaned_data[name]
        if isinstance(field, InCurrency):
            value = in_words(value, field.currency)
        elif isinstance(field, PercentField):
            value = f"{plain(value * 100)}%"
        elif isinstance(field, forms.ChoiceField) and isinstance(value, str) and name not in LISTS:
            value = value and dict(field.choices).get(value, value)  # type: ignore[arg-type]
        shown[name] = value
    return shown


def show_refusal(form: forms.BaseForm, refusal: Refusal) -> None:
    if refusal.field in form.fields:
        form.add_error(refusal.field, refusal.sentence(str(form[refusal.field].label)))
    else:
        form.add_error(None, refusal.sentence())


class ActForm(forms.Form):
    """An act's form. With no fields it is a plain confirmation."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        style(self)


class RowForm(forms.ModelForm[Any]):
    refusal: Refusal | None = None
    # Fields that say how to make the change, and so count even when they are left as they were.
    always_given: tuple[str, ...] = ()
    # The store that a new row goes into.
    store: Store | None = None

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        if self.instance.pk:
            self.initial.update(self.stored_values())
        elif self.store and "currency" in self.fields:
            self.initial["currency"] = self.store.currency
        style(self)
        offer_places(self)
        give_currency(self, self.instance if self.instance.pk else self.store)

    def stored_values(self) -> dict[str, Any]:
        """Of the fields that are not the row's own."""
        return {}

    def _post_clean(self) -> None:
        """Leaves the row untouched and unchecked: the action does both, under its lock."""
        if self.refusal:
            show_refusal(self, self.refusal)
