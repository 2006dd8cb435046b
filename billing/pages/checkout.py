"""A checkout's page, and a product's lasting link, which starts a checkout for each buyer."""

from collections.abc import Callable
from datetime import datetime
from typing import Any

import msgspec
from django.conf import settings
from django.contrib import messages
from django.http import HttpRequest, HttpResponse, HttpResponseRedirect
from django.shortcuts import get_object_or_404, redirect
from django.views.decorators.http import require_http_methods

from billing.gateways.selection import card_gateway
from billing.models import Attempt, Checkout
from billing.notices.statement import tables
from billing.pages.forms import BuyerForm, vat_remark
from billing.pages.paying import page, payment_in_progress, take_payment
from billing.selling.checkout import (
    create_checkout,
    enter_coupon,
    estimate_checkout,
    name_buyer,
    pay_checkout,
)
from catalog.currencies import money
from catalog.foundation.refusals import Refusal, WrongState
from catalog.meters import product_meter_prices
from catalog.models import Product
from catalog.stores.admin.forms import show_refusal
from catalog.stores.api.rate_limits import client_address, count_request
from catalog.stores.models import Store
from subscriptions.cycles import every
from subscriptions.offers import Offer
from subscriptions.parties import Address
from usage.rating import Rate

MOST_SEATS = 999
COUNTED = {
    "MAX": "on the period's peak",
    "LAST": "on the period's last value",
    "COUNT": "per event",
    "UNIQUE_COUNT": "on distinct values",
    "TIME_WEIGHTED": "on the period's mean level",
}


def usage_rates(offer: Offer) -> list[tuple[str, str]]:
    return [
        (label, ", ".join(filter(None, [words, COUNTED.get(rate.aggregation)])))
        for rate in map(Rate.of, product_meter_prices().filter(product_id=offer.product_id).order_by("pk"))
        for label, words in rate.in_words(offer.currency)
    ]


def terms_of(offer: Offer) -> dict[str, Any]:
    """The context of parts/offer.html."""
    return {
        "offer": offer,
        "fee": money(offer.base_amount * offer.quantity, offer.currency),
        "every": every(offer.interval, offer.interval_count),
        "commitment": money(offer.commitment, offer.currency) if offer.commitment else "",
        "rates": usage_rates(offer),
    }


def _count_try(request: HttpRequest, store: Store) -> None:
    key = f"checkout:{store.pk}:{client_address(request)}"
    if not store.sandbox and count_request(key, settings.RATE_LIMIT_CHECKOUT, 60).exceeded:
        raise WrongState("there have been too many tries from your address; please wait a minute")


def _tell_if_refused(request: HttpRequest, action: Callable[[], None]) -> None:
    try:
        action()
    except Refusal as refusal:
        messages.error(request, refusal.sentence())


def _name(checkout: Checkout, form: BuyerForm, now: datetime) -> None:
    contact = form.cleaned_data["name"] if form.cleaned_data["company"] else ""
    name_buyer(checkout, form.buyer(checkout.buyer.address if checkout.buyer else Address()), now, contact)


def _buyer_form(request: HttpRequest, checkout: Checkout) -> BuyerForm:
    initial = {"tax_id": checkout.tax_id}
    if buyer := checkout.buyer:
        names = (
            {"name": checkout.contact, "company": buyer.name} if checkout.contact else {"name": buyer.name}
        )
        initial = {
            **names,
            "email": buyer.email,
            "tax_id": buyer.tax_id,
            **msgspec.to_builtins(buyer.address),
        }
    form = BuyerForm(request.POST if "line1" in request.POST else None, initial=initial)
    form.fields["email"].disabled = bool(buyer and checkout.vouched)
    return form


def _pay(request: HttpRequest, checkout: Checkout, now: datetime) -> HttpResponse:
    def pay(card: str) -> Attempt:
        _count_try(request, checkout.store)
        step = request.POST.get("step", "")[:18]
        return pay_checkout(checkout, card, now, int(step) if step.isdecimal() else None)

    response = take_payment(request, pay)
    checkout.refresh_from_db()
    return (
        HttpResponseRedirect(checkout.return_url)
        if checkout.subscription_id and checkout.return_url
        else response
    )


@require_http_methods(["GET", "HEAD", "POST"])
def checkout_page(request: HttpRequest, store_id: str, checkout_id: str) -> HttpResponse:
    checkout = get_object_or_404(
        Checkout.objects.select_related("store"), store__public_id=store_id, public_id=checkout_id
    )
    store, now, form = checkout.store, checkout.store.now(), _buyer_form(request, checkout)

    def take_coupon() -> None:
        _count_try(request, store)
        enter_coupon(checkout, request.POST["coupon"].replace("\0", "").strip()[:64], now)

    if "coupon" in request.POST:
        _tell_if_refused(request, take_coupon)
        return HttpResponseRedirect(request.path)
    if request.method == "POST" and not form.is_bound:
        return _pay(request, checkout, now)
    try:
        if form.is_valid():
            _name(checkout, form, now)
            return HttpResponseRedirect(request.path)
    except Refusal as refusal:
        show_refusal(form, refusal)

    in_progress = payment_in_progress(checkout.attempts.all(), now)
    checkout.refresh_from_db()
    if checkout.subscription_id and checkout.return_url:
        return HttpResponseRedirect(checkout.return_url)
    expired = checkout.expires_at <= now and not checkout.subscription_id and not in_progress
    return page(
        request,
        "checkout",
        store,
        410 if expired else 200,
        checkout=checkout,
        form=form if form.is_bound or "edit" in request.GET or not checkout.buyer else None,
        in_progress=in_progress,
        expired=expired,
        bill=tables(checkout.bill),
        total=money(checkout.bill.total, checkout.offer.currency) if checkout.bill.total else "",
        vat_remark=checkout.buyer and vat_remark(store, checkout.buyer),
        **terms_of(checkout.offer),
    )


@require_http_methods(["GET", "HEAD", "POST"])
def product_page(request: HttpRequest, product_id: str) -> HttpResponse:
    """Nothing is stored until the buyer has given their details, so crawlers leave no trace."""
    product = get_object_or_404(Product.objects.select_related("store"), public_id=product_id)
    store, now, seats = product.store, product.store.now(), request.GET.get("quantity", "1")
    if not (seats.isdecimal() and len(seats) < 9 and 1 <= int(seats) <= MOST_SEATS):
        return page(
            request, "refused", store, 400, words=f"The link's quantity must be from 1 to {MOST_SEATS}."
        )
    try:
        card_gateway(store)
        offer = estimate_checkout(product, int(seats), Address(), None, now).offer
    except Refusal:  # The product's page in the admin says why.
        return page(request, "refused", store, 410, words="This product cannot be bought here at present.")
    form, code = BuyerForm(request.POST or None), request.GET.get("coupon", "").replace("\0", "")[:64]
    try:
        if form.is_valid():
            _count_try(request, store)
            checkout = create_checkout(product, offer.quantity, None, None, now)
            _name(checkout, form, now)
            if code:
                _tell_if_refused(request, lambda: enter_coupon(checkout, code, now))
            return redirect("checkout", store.public_id, checkout.public_id)
    except Refusal as refusal:
        show_refusal(form, refusal)
    return page(request, "checkout", store, form=form, description=product.description, **terms_of(offer))
