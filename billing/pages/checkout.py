from typing import Any

from babel import Locale
from django import forms
from django.conf import settings
from django.contrib import messages
from django.http import HttpRequest, HttpResponse, HttpResponseRedirect
from django.shortcuts import get_object_or_404
from django.views.decorators.http import require_http_methods

from billing.models import Attempt, Checkout
from billing.notices.statement import tables
from billing.pages.paying import page, payment_in_progress, take_payment
from billing.selling.checkout import name_buyer, pay_checkout
from catalog.arithmetic import show_rate
from catalog.currencies import money
from catalog.foundation.places import is_country
from catalog.foundation.refusals import Refusal, WrongState
from catalog.meters import product_meter_prices
from catalog.stores.api.rate_limits import client_address, count_request
from subscriptions.cycles import every
from subscriptions.offers import Offer
from subscriptions.parties import Address, Buyer
from usage.rating import Rate

KOSOVO = "XK"
COUNTED = {
    "MAX": "on the period's peak",
    "LAST": "on the period's last value",
    "COUNT": "per event",
    "UNIQUE_COUNT": "on distinct values",
}


def countries() -> list[tuple[str, str]]:
    names = Locale("en").territories
    known = [(code, name) for code, name in names.items() if is_country(code) or code == KOSOVO]
    return [("", "Choose a country"), *sorted(known, key=lambda country: country[1])]


def _text(label: str, autocomplete: str, *, required: bool = True, longest: int = 256) -> forms.CharField:
    widget = forms.TextInput({"autocomplete": autocomplete})
    return forms.CharField(label=label, max_length=longest, required=required, widget=widget)


class BuyerForm(forms.Form):
    name = _text("Name", "name")
    email = forms.EmailField(max_length=254, widget=forms.EmailInput({"autocomplete": "email"}))
    line1 = _text("Address", "address-line1")
    city = _text("City", "address-level2")
    region = _text("State or region (optional)", "address-level1", required=False)
    postal_code = _text("Postal code", "postal-code", required=False)
    country = forms.ChoiceField(choices=countries, widget=forms.Select({"autocomplete": "country"}))
    tax_id = _text("Tax ID (optional)", "off", required=False, longest=128)

    def buyer(self) -> Buyer:
        fields = dict(self.cleaned_data)
        name = fields.pop("name")
        email = fields.pop("email")
        tax_id = fields.pop("tax_id")
        return Buyer(name, email, Address(**fields), tax_id)


def usage_rates(offer: Offer) -> list[tuple[str, str]]:
    rows = []
    for rate in map(Rate.of, product_meter_prices().filter(product_id=offer.product_id).order_by("pk")):
        for dimension in [*sorted(rate.dimension_rates), ""]:
            words = filter(
                None, [show_rate(rate.tariff_for(dimension), offer.currency), COUNTED.get(rate.aggregation)]
            )
            rows.append((rate.label_for(dimension), ", ".join(words)))
    return rows


def _summary(checkout: Checkout) -> dict[str, Any]:
    offer = checkout.offer
    return {
        "checkout": checkout,
        "offer": offer,
        "fee": money(offer.base_amount * offer.quantity, offer.currency),
        "every": every(offer.interval, offer.interval_count),
        "commitment": money(offer.commitment, offer.currency) if offer.commitment else "",
        "rates": usage_rates(offer),
        "bill": tables(checkout.bill),
        "total": money(checkout.bill.total, offer.currency) if checkout.bill.total else "",
    }


@require_http_methods(["GET", "HEAD", "POST"])
def checkout_page(request: HttpRequest, store_id: str, checkout_id: str) -> HttpResponse:
    checkout = get_object_or_404(
        Checkout.objects.select_related("store"), store__public_id=store_id, public_id=checkout_id
    )
    store, now = checkout.store, checkout.store.now()
    form = BuyerForm(
        request.POST if "email" in request.POST else None,
        initial={"tax_id": checkout.tax_id},
        label_suffix="",
    )

    def pay(card: str) -> Attempt:
        key = f"checkout:{store.pk}:{client_address(request)}"
        if not store.sandbox and count_request(key, settings.RATE_LIMIT_CHECKOUT, 60).exceeded:
            raise WrongState("there have been too many tries from your address; please wait a minute")
        return pay_checkout(checkout, card, now)

    if request.method == "POST" and not form.is_bound:
        response = take_payment(request, pay)
        checkout.refresh_from_db()
        return (
            HttpResponseRedirect(checkout.return_url)
            if checkout.subscription_id and checkout.return_url
            else response
        )
    if form.is_valid() and checkout.buyer is None:
        try:
            name_buyer(checkout, form.buyer(), now)
        except Refusal as refusal:
            messages.error(request, refusal.sentence())
        return HttpResponseRedirect(request.path)

    in_progress = payment_in_progress(checkout.attempts.all(), now)
    checkout.refresh_from_db()
    if checkout.subscription_id and checkout.return_url:
        return HttpResponseRedirect(checkout.return_url)
    expired = checkout.expires_at <= now and not checkout.subscription_id and not in_progress
    context = {"form": form, "in_progress": in_progress, "expired": expired, **_summary(checkout)}
    return page(request, "checkout", store, 410 if expired else 200, **context)
