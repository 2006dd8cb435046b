"""Form fields that choose a country or a region from a list."""

from typing import Any

from django import forms
from django.urls import reverse_lazy

from catalog.foundation.formats.places import country_choices, region_choices, region_code


def countries() -> list[tuple[str, str]]:
    return [("", "Choose a country"), *country_choices()]


class CountryField(forms.ChoiceField):
    def __init__(self, **kwargs: Any) -> None:
        super().__init__(choices=countries, **kwargs)

    def to_python(self, value: Any) -> str:
        return str(super().to_python(value)).upper()


class RegionField(forms.ChoiceField):
    """A state or region of the country that is chosen in the same form.

    `set_place_choices` fills in the list. In the browser, a script replaces the list when the country
    changes.
    """

    country = ""

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**{"required": False, **kwargs})
        self.widget.attrs["data-regions"] = reverse_lazy("regions")

    def to_python(self, value: Any) -> str:
        """Returns the listed choice that the text stands for.

        A browser's autofill may send a region's name where the list has its code, or the other way round.
        """
        text = str(super().to_python(value))
        if not text or self.valid_value(text):
            return text
        code = region_code(self.country, text[:256])
        listed = (each for each, _ in region_choices(self.country) if region_code(self.country, each) == code)
        return next(listed, text)


def set_place_choices(form: forms.BaseForm) -> None:
    """Fills in the choices of a form's `country` and `region` fields.

    An API may have stored a country or region that is in no list. That value is added as a choice, so that
    the form can still be saved without changing it.
    """
    country, region = form.fields.get("country"), form.fields.get("region")
    if not isinstance(country, CountryField):
        return
    stored_country = form.initial.get("country", "")
    if stored_country not in dict(countries()):
        country.choices = [*countries(), (stored_country, stored_country)]
    if isinstance(region, RegionField):
        region.country = (form.data.get("country", "") if form.is_bound else stored_country).upper()[:2]
        choices = {"": "None", **dict(region_choices(region.country) if region.country else ())}
        stored_region = form.initial.get("region")
        if stored_region and region.country == stored_country:
            choices.setdefault(stored_region, stored_region)
        region.choices = list(choices.items())
