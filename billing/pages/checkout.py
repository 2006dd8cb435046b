"""The hosted checkout page, and a product's permanent link, which starts a new checkout for each buyer."""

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
from billing.notices.statement import bill_tables
from billing.pages.forms import BuyerForm, vat_remark
from billing.pages.paying import payment_in_progress, render_page, take_payment
from billing.selling.checkout import create_checkout, enter_coupon, estimate_checkout, pay_checkout, set_buyer
from catalog.currencies import money
from catalog.foundation.refusals import Refusal, WrongState
from catalog.meters import product_meter_prices
from catalog.models import Product
from catalog.stores.admin.forms import show_refusal
from catalog.stores.api.rate_limits import client_address, count_request
from catalog.stores.models import Store
from subscriptions.cycles import interval_in_words
from subscriptions.offers import Offer
from subscriptions.parties import Address
from usage.rating import Rate

MAX_SEATS = 999
# The words that follow a rate to say what it is charged on, by aggregation. A sum needs none.
AGGREGATION_PHRASES = {
    "MAX": "on the period's peak",
    "LAST": "on the period's last value",
    "COUNT": "per event",
    "UNIQUE_COUNT": "on distinct values",
    "TIME_WEIGHTED": "on the period's mean level",
}


def usage_rates(offer: Offer) -> list[tuple[str, str]]:
    """Returns a label and a description for each usage rate of the offer's product."""
    rows = []
    for price in product_meter_prices().filter(product_id=offer.product_id).order_by("pk"):
        rate = Rate.of(price)
        for label, description in rate.in_words(offer.currency):
            rows.append(
                (label, ", ".join(filter(None, [description, AGGREGATION_PHRASES.get(rate.aggregation)])))
            )
    return rows


def offer_context(offer: Offer) -> dict[str, Any]:
    """Returns the context for the template parts/offer.html, which shows what an offer costs."""
    return {
        "offer": offer,
        "fee": money(offer.base_amount * offer.quantity, offer.currency),
        "every": interval_in_words(offer.interval, offer.interval_count),
        "commitment": money(offer.commitment, offer.currency) if offer.commitment else "",
        "rates": usage_rates(offer),
    }


def _enforce_rate_limit(request: HttpRequest, store: Store) -> None:
    """Counts one try from this IP address, and refuses it if there were too many this minute.

    Sandbox stores have no limit.
    """
    key = f"checkout:{store.pk}:{client_address(request)}"
    if not store.sandbox and count_request(key, settings.RATE_LIMIT_CHECKOUT, 60).exceeded:
        raise WrongState("there have been too many tries from your address; please wait a minute")


def _run_and_show_refusal(request: HttpRequest, action: Callable[[], None]) -> None:
    try:
        action()
    except Refusal as refusal:
        messages.error(request, refusal.sentence())


def _save_buyer(checkout: Checkout, form: BuyerForm, now: datetime) -> None:
    """Saves the buyer's details. If they gave a company, it is the buyer and the person is its contact."""
    contact = form.cleaned_data["name"] if form.cleaned_data["company"] else ""
    previous_address = checkout.buyer.address if checkout.buyer else Address()
    set_buyer(checkout, form.buyer(previous_address), now, contact)


def _buyer_form(request: HttpRequest, checkout: Checkout) -> BuyerForm:
    """Returns the form for the buyer's details, filled in with what the checkout already has.

    The page posts three different forms to one URL, so this form is bound only if its own fields were sent.
    An email address that the store has verified cannot be edited.
    """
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
    """Tries to pay the checkout.

    Once it is paid, the buyer goes to the store's return URL if there is one.
    """

    def pay(card: str) -> Attempt:
        _enforce_rate_limit(request, checkout.store)
        # The page sends the checkout's sequence number from when it was shown. If the checkout has changed
        # since then, the payment is refused, so the buyer never pays a total that they have not seen.
        sequence_number = request.POST.get("step", "")[:18]
        return pay_checkout(
            checkout, card, now, int(sequence_number) if sequence_number.isdecimal() else None
        )

    response = take_payment(request, pay)
    checkout.refresh_from_db()
    if checkout.subscription_id and checkout.return_url:
        return HttpResponseRedirect(checkout.return_url)
    return response


@require_http_methods(["GET", "HEAD", "POST"])
def checkout_page(request: HttpRequest, store_id: str, checkout_id: str) -> HttpResponse:
    """Shows a checkout, and handles its three forms: the coupon, the buyer's details and the payment."""
    checkout = get_object_or_404(
        Checkout.objects.select_related("store"), store__public_id=store_id, public_id=checkout_id
    )
    store, now, form = checkout.store, checkout.store.now(), _buyer_form(request, checkout)

    def take_coupon() -> None:
        _enforce_rate_limit(request, store)
        enter_coupon(checkout, request.POST["coupon"].replace("\0", "").strip()[:64], now)

    if "coupon" in request.POST:
        _run_and_show_refusal(request, take_coupon)
        return HttpResponseRedirect(request.path)
    if request.method == "POST" and not form.is_bound:
        return _pay(request, checkout, now)
    try:
        if form.is_valid():
            _save_buyer(checkout, form, now)
            return HttpResponseRedirect(request.path)
    except Refusal as refusal:
        show_refusal(form, refusal)

    in_progress = payment_in_progress(checkout.attempts.all(), now)
    checkout.refresh_from_db()
    if checkout.subscription_id and checkout.return_url:
        return HttpResponseRedirect(checkout.return_url)
    expired = checkout.expires_at <= now and not checkout.subscription_id and not in_progress
    shows_form = form.is_bound or "edit" in request.GET or not checkout.buyer
    return render_page(
        request,
        "checkout",
        store,
        410 if expired else 200,
        checkout=checkout,
        form=form if shows_form else None,
        in_progress=in_progress,
        expired=expired,
        bill=bill_tables(checkout.bill),
        total=money(checkout.bill.total, checkout.offer.currency) if checkout.bill.total else "",
        vat_remark=checkout.buyer and vat_remark(store, checkout.buyer),
        **offer_context(checkout.offer),
    )


@require_http_methods(["GET", "HEAD", "POST"])
def product_page(request: HttpRequest, product_id: str) -> HttpResponse:
    """Serves a product's permanent checkout link, which asks for the buyer's details.

    The checkout is created only when those details are submitted, so a visit by a crawler stores nothing.
    """
    product = get_object_or_404(Product.objects.select_related("store"), public_id=product_id)
    store, now, seats = product.store, product.store.now(), request.GET.get("quantity", "1")
    if not (seats.isdecimal() and len(seats) < 9 and 1 <= int(seats) <= MAX_SEATS):
        return render_page(
            request, "refused", store, 400, words=f"The link's quantity must be from 1 to {MAX_SEATS}."
        )
    try:
        card_gateway(store)
        offer = estimate_checkout(product, int(seats), Address(), None, now).offer
    except Refusal:  # The reason is for the operator, who sees it on the product's admin page.
        return render_page(
            request, "refused", store, 410, words="This product cannot be bought here at present."
        )
    form, coupon_code = BuyerForm(request.POST or None), request.GET.get("coupon", "").replace("\0", "")[:64]
    try:
        if form.is_valid():
            _enforce_rate_limit(request, store)
            checkout = create_checkout(product, offer.quantity, None, None, now)
            _save_buyer(checkout, form, now)
            if coupon_code:
                _run_and_show_refusal(request, lambda: enter_coupon(checkout, coupon_code, now))
            return redirect("checkout", store.public_id, checkout.public_id)
    except Refusal as refusal:
        show_refusal(form, refusal)
    return render_page(
        request, "checkout", store, form=form, description=product.description, **offer_context(offer)
    )
