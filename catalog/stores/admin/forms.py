"""The base forms and shared fields of the admin.

Admin forms only parse input. The business actions enforce the rules, and a refusal from an action is shown as
an error on the form.
"""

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
    CurrencyAwareField,
    CurrencyField,
    MoneyField,
    PercentField,
    UnitInput,
    UnitTextarea,
    set_form_currency,
)
from catalog.forms.places import CountryField, RegionField, set_place_choices
from catalog.foundation.database.fields import AmountField
from catalog.foundation.refusals import Refusal
from catalog.numbers import decimal_text
from catalog.stores.audit import in_words
from catalog.stores.models import Store

# The length limit for a text field that has none of its own.
MAX_TEXT_LENGTH = 10_000
# Each of Django's plain widgets, with the Unfold widget that replaces it.
THEMED_WIDGETS: tuple[tuple[type[forms.Widget], type[forms.Widget]], ...] = (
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


class TimeZoneField(forms.ChoiceField):
    def __init__(self, **kwargs: Any) -> None:
        super().__init__(choices=zone_choices, **kwargs)


class MultilineTextField(forms.CharField):
    """A text area whose line endings are converted to LF.

    Browsers send CRLF, so text that the operator had not touched would otherwise count as changed.
    """

    def to_python(self, value: Any) -> str | None:
        text = super().to_python(value)
        if not text:
            return text
        return text.replace("\r\n", "\n")


class LocalDateTimeInput(forms.DateTimeInput):
    input_type = "datetime-local"

    def __init__(self) -> None:
        super().__init__({"step": 1, "class": "mb-input"}, "%Y-%m-%dT%H:%M:%S")


def datetime_field(label: str, *, required: bool = True, help_text: str = "") -> forms.DateTimeField:
    """Returns a field for a date and time, which is entered in UTC and to the second."""
    return forms.DateTimeField(
        label=label, required=required, help_text=f"{help_text} In UTC.".strip(), widget=LocalDateTimeInput
    )


# A model field with one of these names is chosen from a list, instead of typed.
CHOICE_FIELDS_BY_NAME: dict[str, type[forms.Field]] = {
    "country": CountryField,
    "region": RegionField,
    "currency": CurrencyField,
    "timezone": TimeZoneField,
}


def form_field(column: models.Field[Any, Any], **kwargs: Any) -> Any:
    """Returns the admin's form field for a model field.

    Amounts are typed in major units and times in UTC. Countries, regions, currencies and time zones are
    chosen from lists.
    """
    common: dict[str, Any] = {
        "label": capfirst(column.verbose_name),
        "required": not column.blank,
        "help_text": column.help_text,
    }
    if column.name in CHOICE_FIELDS_BY_NAME:
        return CHOICE_FIELDS_BY_NAME[column.name](**common, initial=column.get_default())
    if isinstance(column, models.DateTimeField):
        return datetime_field(**common)
    if isinstance(column, AmountField):
        kwargs["form_class"] = MoneyField
    elif type(column) is models.TextField:
        kwargs.setdefault("form_class", MultilineTextField)
    return column.formfield(**kwargs)


def apply_theme(form: forms.BaseForm) -> None:
    """Replaces Django's plain widgets with the theme's, and limits the length of unlimited text fields."""
    for field in form.fields.values():
        themed_widget = next((themed for base, themed in THEMED_WIDGETS if type(field.widget) is base), None)
        if themed_widget:
            old = field.widget
            field.widget = themed_widget(attrs=old.attrs)
            field.widget.is_required = old.is_required
            for name in ("choices", "input_type"):
                if hasattr(old, name):
                    setattr(field.widget, name, getattr(old, name))
        if type(field) is forms.CharField and field.max_length is None:
            field.validators.append(MaxLengthValidator(MAX_TEXT_LENGTH))
        if isinstance(field.widget, forms.Textarea):
            field.widget.attrs["rows"] = 3
        if isinstance(field.widget, UnitInput | UnitTextarea | forms.FileInput):
            field.widget.attrs["class"] = "mb-input"


def _raw_value(form: forms.BaseForm, name: str) -> str:
    """Returns a field's submitted text, or its initial value if the form has not been submitted."""
    given = form.data.get(name) if form.is_bound else form.get_initial_for_field(form.fields[name], name)
    return str(given or "")


def infer_form_currency(form: forms.BaseForm, row: object) -> None:
    """Decides which currency the form's amounts are in, and sets it on those fields.

    The currency comes from the form's own `currency` field if it has one, or else from the product chosen in
    its `product` field. Failing both, it is the row's currency, and then USD.
    """
    if not any(isinstance(field, CurrencyAwareField) for field in form.fields.values()):
        return
    chosen, products = "", form.fields.get("product")
    if "currency" in form.fields:
        chosen = _raw_value(form, "currency").upper()[:3]
    elif isinstance(products, forms.ModelChoiceField) and products.queryset is not None:
        currencies = {str(pk): currency for pk, currency in products.queryset.values_list("pk", "currency")}
        # The page's script uses this to show another currency when another product is chosen.
        products.widget.attrs["data-currencies"] = json.dumps(currencies)
        chosen = currencies.get(_raw_value(form, "product"), "")
    set_form_currency(form, chosen or getattr(row, "currency", "") or "USD")


def values_for_audit_log(form: forms.BaseForm, names: Iterable[str]) -> dict[str, object]:
    """Returns the named values of a valid form as a person would write them, for the audit log.

    Amounts get their currency, fractions become percentages, and a choice is replaced by its label.
    """
    shown: dict[str, object] = {}
    for name in names:
        field, value = form.fields[name], form.cleaned_data[name]
        if isinstance(field, CurrencyAwareField):
            value = in_words(value, field.currency)
        elif isinstance(field, PercentField):
            value = f"{decimal_text(value * 100)}%"
        elif (
            isinstance(field, forms.ChoiceField)
            and isinstance(value, str)
            and name not in CHOICE_FIELDS_BY_NAME
        ):
            value = dict(field.choices).get(value, value) if value else ""  # type: ignore[arg-type]
        shown[name] = value
    return shown


def show_refusal(form: forms.BaseForm, refusal: Refusal) -> None:
    """Adds a refusal to the form's errors, beside the field that it names if the form has that field."""
    if refusal.field in form.fields:
        form.add_error(refusal.field, refusal.sentence(str(form[refusal.field].label)))
    else:
        form.add_error(None, refusal.sentence())


class ActionForm(forms.Form):
    """The base of an admin action's form. With no fields, it is a plain confirmation."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        apply_theme(self)


class RowForm(forms.ModelForm[Any]):
    """The base of the forms that add or edit a row. It parses the input, and never saves the row."""

    # The business action's refusal, when the form is being shown again because of it.
    refusal: Refusal | None = None
    # Fields that say how to make the change, such as when new rates take effect. They are passed to `update`
    # even if the operator has not changed them.
    always_given: tuple[str, ...] = ()
    # The store that a new row goes into.
    store: Store | None = None

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        if self.instance.pk:
            self.initial.update(self.stored_values())
        elif self.store and "currency" in self.fields:
            self.initial["currency"] = self.store.currency
        apply_theme(self)
        set_place_choices(self)
        infer_form_currency(self, self.instance if self.instance.pk else self.store)

    def stored_values(self) -> dict[str, Any]:
        """Returns the current values of the form's fields that are not columns of the row."""
        return {}

    def _post_clean(self) -> None:
        """Skips Django's step of copying the values to the row and validating the row.

        The business action does both, under its lock.
        """
        if self.refusal:
            show_refusal(self, self.refusal)
