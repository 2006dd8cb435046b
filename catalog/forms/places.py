"""Countries and regions, chosen from lists."""

from typing import Any

from django import forms
from django.urls import reverse_lazy

from catalog.foundation.places import country_choices, region_choices, region_code


def countries() -> list[tuple[str, str]]:
    return [("", "Choose a country"), *country_choices()]


class CountryField(forms.ChoiceField):
    def __init__(self, **kwargs: Any) -> None:
        super().__init__(choices=countries, **kwargs)

    def to_python(self, value: Any) -> str:
        return str(super().to_python(value)).upper()


class RegionField(forms.ChoiceField):
    """`offer_places` lists its country's. A script lists another's when the country changes."""

    country = ""

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**{"required": False, **kwargs})
        self.widget.attrs["data-regions"] = reverse_lazy("regions")

    def to_python(self, value: Any) -> str:
        """A browser's autofill may give the name for the code, or the code for the name."""
        text = str(super().to_python(value))
        if not text or self.valid_value(text):
            return text
        code = region_code(self.country, text[:256])
        listed = (each for each, _ in region_choices(self.country) if region_code(self.country, each) == code)
        return next(listed, text)


def offer_places(form: forms.BaseForm) -> None:
    """What is stored stays a choice, even if an API gave a place that is in no list."""
    country, region = form.fields.get("country"), form.fields.get("region")
    if not isinstance(country, CountryField):
        return
    stored = form.initial.get("country", "")
    if stored not in dict(countries()):
        country.choices = [*countries(), (stored, stored)]
    if isinstance(region, RegionField):
        region.country = (form.data.get("country", "") if form.is_bound else stored).upper()[:2]
        choices = {"": "None", **dict(region_choices(region.country) if region.country else ())}
        if region.country == stored and (theirs := form.initial.get("region")):
            choices.setdefault(theirs, theirs)
        region.choices = list(choices.items())
