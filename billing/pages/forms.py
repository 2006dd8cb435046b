"""The forms that customers fill in."""

from functools import update_wrapper
from typing import Any

from django import forms

from catalog.forms.amounts import AmountsField, MoneyField
from catalog.forms.places import CountryField, RegionField, set_place_choices
from catalog.foundation.formats.vat import MEMBER_STATES, vat_number
from catalog.models import Product
from catalog.stores.models import Store
from subscriptions.parties import Address, Buyer

ADDRESS_FIELDS = ("line1", "city", "region", "postal_code", "country")


def _text_field(
    label: str, autocomplete: str, *, required: bool = True, longest: int = 256
) -> forms.CharField:
    widget = forms.TextInput({"autocomplete": autocomplete})
    return forms.CharField(label=label, max_length=longest, required=required, widget=widget)


class BuyerForm(forms.Form):
    """A buyer's name, billing address and tax id. The checkout and the portal both use it."""

    name = _text_field("Name", "name")
    email = forms.EmailField(max_length=254, widget=forms.EmailInput({"autocomplete": "email"}))
    company = _text_field("Company (optional)", "organization", required=False)
    line1 = _text_field("Address", "address-line1")
    city = _text_field("City", "address-level2")
    postal_code = _text_field("Postal code", "postal-code", required=False)
    country = CountryField(widget=forms.Select({"autocomplete": "country"}))
    region = RegionField(
        label="State or region (optional)", widget=forms.Select({"autocomplete": "address-level1"})
    )
    tax_id = _text_field("VAT number or tax ID (optional)", "off", required=False, longest=128)

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        set_place_choices(self)

    # Makes the class report `Form`'s own parameters, which are part of its released signature.
    update_wrapper(__init__, forms.Form.__init__)

    def address(self, before: Address = Address()) -> Address:  # noqa: B008
        """Returns the address that was entered.

        The form does not ask for lines 2 and 3. They are kept from `before`, unless line 1 has changed.
        """
        given = {name: self.cleaned_data[name] for name in ADDRESS_FIELDS}
        kept = {"line2": before.line2, "line3": before.line3} if given["line1"] == before.line1 else {}
        return Address(**given, **kept)

    def buyer(self, before: Address = Address()) -> Buyer:  # noqa: B008
        """Returns the buyer to put on invoices: the company if one was given, and otherwise the person."""
        given = self.cleaned_data
        return Buyer(given["company"] or given["name"], given["email"], self.address(before), given["tax_id"])


def vat_remark(store: Store, buyer: Buyer) -> str:
    """Returns a message for a buyer who is taxed only because their VAT number is malformed, or else "".

    Such a buyer is in another EU country, and probably expected the reverse charge.
    """
    country = buyer.address.country
    abroad = store.reverse_charge and country in MEMBER_STATES and country != store.country
    if abroad and buyer.tax_id and not vat_number(buyer.tax_id, country):
        return f"{buyer.tax_id} is not a well-formed VAT number of your country, so tax is charged."
    return ""


class LimitsForm(forms.Form):
    spend_cap = MoneyField(
        label="Cap",
        required=False,
        help_text="Usage beyond it is refused until the next period. Empty means none.",
    )
    alert_at = AmountsField(
        label="Alerts",
        required=False,
        help_text="We email you when your usage reaches each. One amount on each line.",
    )


class PlanForm(forms.Form):
    product = forms.ModelChoiceField(
        Product.objects.none(), label="Plan", to_field_name="public_id", empty_label=None
    )
    quantity = forms.IntegerField(label="Seats", min_value=1, max_value=100_000)
