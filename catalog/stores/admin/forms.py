"""Admin forms only parse. The rules are the actions', whose refusals come back as the form's errors."""

from typing import Any

from django import forms
from django.core.validators import MaxLengthValidator
from unfold import widgets

from catalog.foundation.refusals import Refusal

# Of a field that states no limit of its own.
LONGEST_TEXT = 10_000
STYLED: tuple[tuple[type[forms.Widget], type[forms.Widget]], ...] = (
    (forms.CheckboxSelectMultiple, widgets.UnfoldAdminCheckboxSelectMultipleWidget),
    (forms.CheckboxInput, widgets.UnfoldBooleanSwitchWidget),
    (forms.Select, widgets.UnfoldAdminSelectWidget),
    (forms.Textarea, widgets.UnfoldAdminTextareaWidget),
    (forms.PasswordInput, widgets.UnfoldAdminPasswordWidget),
    (forms.EmailInput, widgets.UnfoldAdminEmailInputWidget),
    (forms.NumberInput, widgets.UnfoldAdminIntegerFieldWidget),
    (forms.ClearableFileInput, widgets.UnfoldAdminFileFieldWidget),
    (forms.DateTimeInput, widgets.UnfoldAdminTextInputWidget),
    (forms.TextInput, widgets.UnfoldAdminTextInputWidget),
)


def style(form: forms.BaseForm) -> None:
    """Gives each of Django's plain widgets the theme's look."""
    for field in form.fields.values():
        if styled := next((ours for plain, ours in STYLED if type(field.widget) is plain), None):
            old, field.widget = field.widget, styled(attrs=field.widget.attrs)
            field.widget.is_required = old.is_required
            if hasattr(old, "choices"):
                field.widget.choices = old.choices
        if type(field) is forms.CharField and field.max_length is None:
            field.validators.append(MaxLengthValidator(LONGEST_TEXT))
        if isinstance(field.widget, forms.Textarea):
            field.widget.attrs["rows"] = 3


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

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        style(self)

    def _post_clean(self) -> None:
        """Leaves the row untouched and unchecked: the action does both, under its lock."""
        if self.refusal:
            show_refusal(self, self.refusal)


def moment_field(label: str, *, required: bool = True, help_text: str = "") -> forms.DateTimeField:
    return forms.DateTimeField(
        label=label, required=required, help_text=f"{help_text} In UTC, such as 2027-03-01 14:30.".strip()
    )
