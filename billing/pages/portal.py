"""The customer's portal. An expiring link signs them in, for one store and a few hours."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import datetime
from functools import wraps
from typing import Any

from django import forms
from django.contrib import messages
from django.core.paginator import Paginator
from django.http import HttpRequest, HttpResponse, HttpResponseBase
from django.shortcuts import get_object_or_404, redirect
from django.views.decorators.http import require_http_methods, require_POST

from billing.invoicing.ledger import credit_balances
from billing.invoicing.quotes import project
from billing.models import CreditNote, Invoice
from billing.notices import emails
from billing.notices.links import absolute, customer_id_in, pay_token
from billing.notices.statement import span, tables
from billing.pages.paying import page, payment_in_progress, take_payment
from billing.reports.overview import overview, past_period, past_periods, period_charts
from billing.selling import lifecycle
from billing.selling.cards import ask_for_card
from billing.selling.self_service import can_change_plan, require_allowed
from catalog.currencies import money
from catalog.foundation.changes import watching
from catalog.foundation.refusals import Forbidden, Refusal
from catalog.stores.api.rate_limits import client_address, count_request
from catalog.stores.audit import record_change
from catalog.stores.models import Allowed, Store
from subscriptions.locking import with_relations
from subscriptions.models import Customer, Subscription

VISIT_SECONDS = 4 * 3600
LINKS_AN_HOUR_PER_EMAIL = 5
LINKS_AN_HOUR_PER_ADDRESS = 30
INVOICES_A_PAGE = 12
PERIODS_OFFERED = 24


class SignInForm(forms.Form):
    email = forms.EmailField(max_length=254, widget=forms.EmailInput({"autocomplete": "email"}))


def _store(store_id: str) -> Store:
    return get_object_or_404(Store, public_id=store_id)


def signed_in(view: Callable[..., HttpResponseBase]) -> Callable[..., HttpResponseBase]:
    @wraps(view)
    def wrapper(request: HttpRequest, store_id: str, **path: str) -> HttpResponseBase:
        customer_id, since, version = [*request.session.get(f"portal:{store_id}", (None, 0)), 0][:3]
        customer = (
            Customer.objects.select_related("store").filter(pk=customer_id, link_version=version).first()
        )
        if customer is None or time.time() - since > VISIT_SECONDS:
            return redirect("portal-sign-in", store_id)
        try:
            return view(request, customer, **path)
        except Forbidden as refusal:
            return page(request, "refused", customer.store, 403, customer=customer, words=refusal.sentence())

    return wrapper


@require_http_methods(["GET", "HEAD", "POST"])
def sign_in(request: HttpRequest, store_id: str) -> HttpResponse:
    store = _store(store_id)
    form = SignInForm(request.POST or None, label_suffix="")
    if not form.is_valid():
        return page(request, "sign_in", store, form=form)
    email = form.cleaned_data["email"]
    limits = {email.lower(): LINKS_AN_HOUR_PER_EMAIL, client_address(request): LINKS_AN_HOUR_PER_ADDRESS}
    if not any(
        count_request(f"sign-in:{store.pk}:{key}", most, 3600).exceeded for key, most in limits.items()
    ):
        for customer in Customer.objects.filter(store=store, email__iexact=email)[:5]:
            emails.send_sign_in_link(customer, store.now())
    # The same answer either way, so that the form does not tell who is a customer.
    messages.success(request, f"If {email} belongs to a customer, a sign-in link is on its way.")
    return redirect("portal-sign-in", store_id)


def enter(request: HttpRequest, store_id: str, token: str) -> HttpResponse:
    customer = Customer.objects.filter(store=_store(store_id), public_id=customer_id_in(token) or "").first()
    if customer is None:
        messages.error(request, "That link has expired or is not valid. You can ask for a new one.")
        return redirect("portal-sign-in", store_id)
    request.session.cycle_key()
    request.session[f"portal:{store_id}"] = (customer.pk, time.time(), customer.link_version)
    return redirect("portal", store_id)


@require_POST
def sign_out(request: HttpRequest, store_id: str) -> HttpResponse:
    request.session.pop(f"portal:{store_id}", None)
    return redirect("portal-sign-in", store_id)


def _invoice_row(invoice: Invoice) -> dict[str, Any]:
    return {"invoice": invoice, "token": pay_token(invoice), "total": money(invoice.total, invoice.currency)}


def _subscription_context(request: HttpRequest, subscription: Subscription, now: datetime) -> dict[str, Any]:
    current, past = overview(subscription, now), past_period(subscription, request.GET.get("period", ""))
    periods = list(past_periods(subscription)[:PERIODS_OFFERED])
    past = past or (None if current else next(iter(periods), None))
    return {
        "overview": current,
        "periods": [
            (period.number, span(period.start, period.end, subscription.timezone)) for period in periods
        ],
        "past": past,
        "charted": span(past.start, past.end, subscription.timezone) if past else current and current.period,
        "charts": period_charts(subscription, past) if past else current and current.charts,
        "can_change_plan": can_change_plan(subscription),
    }


@signed_in
def home(request: HttpRequest, customer: Customer) -> HttpResponse:
    now = customer.store.now()
    subscriptions = list(
        with_relations().filter(customer=customer).exclude(status=Subscription.Status.PENDING).order_by("-pk")
    )
    running = [subscription for subscription in subscriptions if subscription.status in lifecycle.RUNNING]
    wanted = request.GET.get("subscription")
    shown = next(
        (s for s in subscriptions if s.public_id == wanted), next(iter(running or subscriptions), None)
    )
    invoices = customer.invoices.exclude(status=Invoice.Status.VOID).order_by("-number")
    listed = Paginator(invoices, INVOICES_A_PAGE).get_page(request.GET.get("page"))
    theirs = (
        CreditNote.objects.filter(invoice__customer=customer).select_related("invoice").order_by("-number")
    )
    notes = Paginator(theirs, INVOICES_A_PAGE).get_page(request.GET.get("notes"))
    return page(
        request,
        "portal",
        customer.store,
        customer=customer,
        subscriptions=subscriptions,
        subscription=shown,
        **(_subscription_context(request, shown, now) if shown else {}),
        unpaid=[_invoice_row(invoice) for invoice in invoices.filter(status=Invoice.Status.OPEN)],
        invoices=[_invoice_row(invoice) for invoice in listed],
        listed=listed,
        credit_notes=notes,
        note_rows=[(note, pay_token(note.invoice)) for note in notes],
        credits=[money(amount, currency) for currency, amount in credit_balances(customer, now).items()],
    )


def own_subscription(customer: Customer, subscription_id: str) -> Subscription:
    return get_object_or_404(with_relations(), customer=customer, public_id=subscription_id)


def back_to(subscription: Subscription) -> HttpResponse:
    response = redirect("portal", subscription.store.public_id)
    response["Location"] += f"?subscription={subscription.public_id}"
    return response


@contextmanager
def logged(
    customer: Customer, action: str, target: Customer | Subscription, **details: object
) -> Iterator[None]:
    """Puts what the customer does within it into the store's audit log."""
    with watching() as changes:
        yield
    record_change(
        customer.store_id, f"customer {customer.public_id}", action, target.public_id, details, changes
    )


def _act(
    request: HttpRequest, action: Callable[..., None], subscription: Subscription, what: str, done: str
) -> HttpResponse:
    try:
        with logged(subscription.customer, what, subscription):
            action(subscription, subscription.store.now())
        messages.success(request, done)
    except Refusal as refusal:
        messages.error(request, refusal.sentence())
    return back_to(subscription)


@signed_in
def cancel(request: HttpRequest, customer: Customer, subscription_id: str) -> HttpResponse:
    subscription, now = own_subscription(customer, subscription_id), customer.store.now()
    require_allowed(customer.store, Allowed.CANCEL)
    if request.method == "POST":
        done = "Your subscription will not renew."
        return _act(request, lifecycle.cancel_at_period_end, subscription, "cancelled at period end", done)
    subscription.ends_at = lifecycle.scheduled_end(subscription, now)
    final = project(subscription, now) if subscription.in_final_period else None
    return page(
        request,
        "cancel",
        customer.store,
        customer=customer,
        subscription=subscription,
        bill=final and tables(final),
    )


@require_POST
@signed_in
def keep(request: HttpRequest, customer: Customer, subscription_id: str) -> HttpResponse:
    subscription, done = own_subscription(customer, subscription_id), "Your subscription will go on renewing."
    require_allowed(customer.store, Allowed.REACTIVATE)
    return _act(request, lifecycle.reactivate, subscription, "undid a cancellation", done)


@signed_in
def card(request: HttpRequest, customer: Customer, subscription_id: str) -> HttpResponse:
    subscription, now = own_subscription(customer, subscription_id), customer.store.now()
    if request.method == "POST":
        back = absolute("portal-card", customer.store.public_id, subscription_id)
        return take_payment(
            request,
            lambda choice: ask_for_card(subscription, choice, back, now),
            "Your card has been changed.",
        )
    payment_in_progress(subscription.attempts.filter(invoice=None), now)
    return page(
        request,
        "card",
        customer.store,
        customer=customer,
        subscription=own_subscription(customer, subscription_id),
    )
