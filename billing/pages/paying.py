"""Code that the customers' pages share: rendering a page, and taking a card payment."""

from collections.abc import Callable
from datetime import datetime
from typing import Any

from django.contrib import messages
from django.db.models import QuerySet
from django.http import HttpRequest, HttpResponse, HttpResponseRedirect
from django.shortcuts import render
from django.utils.cache import add_never_cache_headers

from billing.gateways.sandbox import SANDBOX_CARDS
from billing.models import Attempt
from billing.payments.attempts import refresh_from_gateway
from billing.selling.cards import finish_on_session_attempt
from catalog.foundation.refusals import Refusal
from catalog.stores.brand import Brand
from catalog.stores.models import Store

# A page may load only this server's own files. Inline styles are allowed for the store's colour.
CONTENT_SECURITY_POLICY = (
    "default-src 'none'; script-src 'self'; connect-src 'self'; style-src 'self' 'unsafe-inline'; "
    "img-src 'self' data:; base-uri 'none'"
)
# What the customer is told for these outcomes. The gateway's own message is meant for the operator.
FAILURE_MESSAGES = {
    Attempt.Status.BLOCKED: "The payment provider could not open its page. The store has been told.",
    Attempt.Status.TOO_SMALL: "This amount is too small to pay by card, so you need not pay it now.",
    Attempt.Status.TOO_LARGE: "This amount is too large to pay by card. Please ask the store for another way.",
}


def render_page(
    request: HttpRequest, template: str, store: Store, status: int = 200, **context: Any
) -> HttpResponse:
    """Renders a customer's page with the store's brand, a content security policy, and no caching."""
    cards = {name: what for name, (_, what) in SANDBOX_CARDS.items()} if store.sandbox else {}
    response = render(
        request,
        f"pages/{template}.html",
        {"store": store, "brand": Brand.of(store), "cards": cards, **context},
        status=status,
    )
    response["Content-Security-Policy"] = CONTENT_SECURITY_POLICY
    add_never_cache_headers(response)
    return response


def take_payment(request: HttpRequest, pay: Callable[[str], Attempt], done: str = "") -> HttpResponseRedirect:
    """Starts a payment, and redirects to the gateway's page or back to this page with the outcome.

    `pay` takes the test card that was chosen in a sandbox, and returns the payment attempt. `done` is the
    message to show if the payment succeeds.
    """
    try:
        attempt = pay(request.POST.get("card", ""))
    except Refusal as refusal:
        messages.error(request, refusal.sentence())
        return HttpResponseRedirect(request.path)
    if attempt.status == Attempt.Status.WAITING:
        return HttpResponseRedirect(attempt.page_url, status=303)
    if attempt.status == Attempt.Status.SUCCEEDED and done:
        messages.success(request, done)
    elif attempt.status in (Attempt.Status.DECLINED, Attempt.Status.ABANDONED):
        messages.error(request, attempt.message or "The payment was not completed.")
    elif attempt.status in FAILURE_MESSAGES:
        messages.error(request, FAILURE_MESSAGES[Attempt.Status(attempt.status)])
    elif attempt.status == Attempt.Status.UNKNOWN and not attempt.page_url:
        messages.error(request, "We could not reach the payment provider. Please try again in a moment.")
    return HttpResponseRedirect(request.path)


def payment_in_progress(attempts: QuerySet[Attempt], now: datetime) -> bool:
    """Brings the attempts up to date, and returns whether one of them is still being processed.

    A customer can come back from the gateway's page before the gateway's webhook arrives, so this asks the
    gateway directly. An attempt does not count as in progress if it is waiting for the customer, or if the
    gateway never returned a page for the customer to pay on.
    """
    for attempt in attempts.filter(check_at__isnull=False, on_session=True).exclude(page_url=""):
        finish_on_session_attempt(refresh_from_gateway(attempt, now), now)
    unsettled = attempts.filter(check_at__isnull=False).exclude(status=Attempt.Status.WAITING)
    return unsettled.exclude(on_session=True, page_url="", status=Attempt.Status.UNKNOWN).exists()
