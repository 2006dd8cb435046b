"""The customer portal: signing in, the home page, cancelling, and changing the card.

Customers have no password. An expiring link signs them in to one store, for four hours.
"""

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
from billing.invoicing.quotes import project_next_invoice
from billing.models import CreditNote, Invoice
from billing.notices import emails
from billing.notices.links import absolute_url, customer_id_from_token, pay_token
from billing.notices.statement import bill_tables, format_span
from billing.pages.paying import payment_in_progress, render_page, take_payment
from billing.reports.overview import overview, past_period, past_periods, period_charts
from billing.selling import lifecycle
from billing.selling.cards import start_card_setup
from billing.selling.self_service import can_change_plan, require_allowed
from catalog.currencies import money
from catalog.foundation.changes import collect_changes
from catalog.foundation.refusals import Forbidden, Refusal
from catalog.stores.api.rate_limits import client_address, count_request
from catalog.stores.audit import record_change
from catalog.stores.models import Allowed, Store
from subscriptions.locking import subscriptions_with_relations
from subscriptions.models import Customer, Subscription

SESSION_SECONDS = 4 * 3600
HOURLY_LINKS_PER_EMAIL = 5
HOURLY_LINKS_PER_IP = 30
INVOICES_PER_PAGE = 12
PERIODS_OFFERED = 24


class SignInForm(forms.Form):
    email = forms.EmailField(max_length=254, widget=forms.EmailInput({"autocomplete": "email"}))


def _store(store_id: str) -> Store:
    return get_object_or_404(Store, public_id=store_id)


def customer_required(view: Callable[..., HttpResponseBase]) -> Callable[..., HttpResponseBase]:
    """Decorates a portal view, which is then called with the signed-in customer instead of the store's id.

    Anyone else is sent to the sign-in page. A session ends early if the customer's email changes, because
    that raises their `link_version`. If the view raises `Forbidden`, the customer gets a 403 page.
    """

    @wraps(view)
    def wrapper(request: HttpRequest, store_id: str, **path: str) -> HttpResponseBase:
        # The session has (customer's key, time of sign-in, link version). A missing version counts as 0.
        customer_id, signed_in_at, *rest = request.session.get(f"portal:{store_id}", (None, 0))
        version = rest[0] if rest else 0
        customer = (
            Customer.objects.select_related("store").filter(pk=customer_id, link_version=version).first()
        )
        if customer is None or time.time() - signed_in_at > SESSION_SECONDS:
            return redirect("portal-sign-in", store_id)
        try:
            return view(request, customer, **path)
        except Forbidden as refusal:
            return render_page(
                request, "refused", customer.store, 403, customer=customer, words=refusal.sentence()
            )

    return wrapper


@require_http_methods(["GET", "HEAD", "POST"])
def sign_in(request: HttpRequest, store_id: str) -> HttpResponse:
    """Emails a sign-in link, within hourly limits for each email and each IP address."""
    store = _store(store_id)
    form = SignInForm(request.POST or None, label_suffix="")
    if not form.is_valid():
        return render_page(request, "sign_in", store, form=form)
    email = form.cleaned_data["email"]
    limits = {email.lower(): HOURLY_LINKS_PER_EMAIL, client_address(request): HOURLY_LINKS_PER_IP}
    if not any(
        count_request(f"sign-in:{store.pk}:{key}", limit, 3600).exceeded for key, limit in limits.items()
    ):
        for customer in Customer.objects.filter(store=store, email__iexact=email)[:5]:
            emails.send_sign_in_link(customer, store.now())
    # The answer is the same whether or not a link was sent, so the form does not reveal who is a customer.
    messages.success(request, f"If {email} belongs to a customer, a sign-in link is on its way.")
    return redirect("portal-sign-in", store_id)


def open_sign_in_link(request: HttpRequest, store_id: str, token: str) -> HttpResponse:
    """Signs in the customer that a sign-in link names, and redirects to the portal's home page."""
    customer = Customer.objects.filter(
        store=_store(store_id), public_id=customer_id_from_token(token) or ""
    ).first()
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
    """Returns the home page's context for one subscription.

    The charts show the past period that `?period=` names, or else the current period. A subscription with no
    current bill shows its latest closed period.
    """
    current, past = overview(subscription, now), past_period(subscription, request.GET.get("period", ""))
    periods = list(past_periods(subscription)[:PERIODS_OFFERED])
    if not past and not current and periods:
        past = periods[0]
    charted_period = charts = None
    if past:
        charted_period = format_span(past.start, past.end, subscription.timezone)
        charts = period_charts(subscription, past)
    elif current:
        charted_period = current.period
        charts = current.charts
    return {
        "overview": current,
        "periods": [
            (period.number, format_span(period.start, period.end, subscription.timezone))
            for period in periods
        ],
        "past": past,
        "charted": charted_period,
        "charts": charts,
        "can_change_plan": can_change_plan(subscription),
    }


@customer_required
def home(request: HttpRequest, customer: Customer) -> HttpResponse:
    """Shows one of the customer's subscriptions, and their invoices, credit notes and account credit.

    The subscription is the one that `?subscription=` names, or else the newest that is running, or else the
    newest of all.
    """
    now = customer.store.now()
    subscriptions = list(
        subscriptions_with_relations()
        .filter(customer=customer)
        .exclude(status=Subscription.Status.PENDING)
        .order_by("-pk")
    )
    running = [
        subscription for subscription in subscriptions if subscription.status in lifecycle.RUNNING_STATUSES
    ]
    requested_id = request.GET.get("subscription")
    default = next(iter(running or subscriptions), None)
    shown = next((each for each in subscriptions if each.public_id == requested_id), default)
    invoices = customer.invoices.exclude(status=Invoice.Status.VOID).order_by("-number")
    invoice_page = Paginator(invoices, INVOICES_PER_PAGE).get_page(request.GET.get("page"))
    all_notes = (
        CreditNote.objects.filter(invoice__customer=customer).select_related("invoice").order_by("-number")
    )
    notes = Paginator(all_notes, INVOICES_PER_PAGE).get_page(request.GET.get("notes"))
    return render_page(
        request,
        "portal",
        customer.store,
        customer=customer,
        subscriptions=subscriptions,
        subscription=shown,
        **(_subscription_context(request, shown, now) if shown else {}),
        unpaid=[_invoice_row(invoice) for invoice in invoices.filter(status=Invoice.Status.OPEN)],
        invoices=[_invoice_row(invoice) for invoice in invoice_page],
        listed=invoice_page,
        credit_notes=notes,
        note_rows=[(note, pay_token(note.invoice)) for note in notes],
        credits=[money(amount, currency) for currency, amount in credit_balances(customer, now).items()],
    )


def own_subscription(customer: Customer, subscription_id: str) -> Subscription:
    """Returns the subscription with this id, or raises a 404 if it is not this customer's."""
    return get_object_or_404(subscriptions_with_relations(), customer=customer, public_id=subscription_id)


def redirect_to_subscription(subscription: Subscription) -> HttpResponse:
    """Redirects to the portal's home page, showing this subscription."""
    response = redirect("portal", subscription.store.public_id)
    response["Location"] += f"?subscription={subscription.public_id}"
    return response


@contextmanager
def log_customer_action(
    customer: Customer, action: str, target: Customer | Subscription, **details: object
) -> Iterator[None]:
    """Records the changes made inside the `with` block in the store's audit log, as the customer's.

    Nothing is recorded if the block raises an exception.
    """
    with collect_changes() as changes:
        yield
    record_change(
        customer.store_id, f"customer {customer.public_id}", action, target.public_id, details, changes
    )


def _run_action(
    request: HttpRequest,
    action: Callable[..., None],
    subscription: Subscription,
    log_text: str,
    success_message: str,
) -> HttpResponse:
    """Runs and logs a business action, and returns to the home page with its outcome as a message."""
    try:
        with log_customer_action(subscription.customer, log_text, subscription):
            action(subscription, subscription.store.now())
        messages.success(request, success_message)
    except Refusal as refusal:
        messages.error(request, refusal.sentence())
    return redirect_to_subscription(subscription)


@customer_required
def cancel_page(request: HttpRequest, customer: Customer, subscription_id: str) -> HttpResponse:
    """Shows what cancelling at period end would cost, and cancels on POST."""
    subscription, now = own_subscription(customer, subscription_id), customer.store.now()
    require_allowed(customer.store, Allowed.CANCEL)
    if request.method == "POST":
        done = "Your subscription will not renew."
        return _run_action(
            request, lifecycle.cancel_at_period_end, subscription, "cancelled at period end", done
        )
    # Set in memory only, so that the page can show the end date and project the final invoice.
    subscription.ends_at = lifecycle.cancellation_takes_effect_at(subscription, now)
    final = project_next_invoice(subscription, now) if subscription.in_final_period else None
    return render_page(
        request,
        "cancel",
        customer.store,
        customer=customer,
        subscription=subscription,
        bill=final and bill_tables(final),
    )


@require_POST
@customer_required
def reactivate_page(request: HttpRequest, customer: Customer, subscription_id: str) -> HttpResponse:
    """Undoes a cancellation at period end, so that the subscription goes on renewing."""
    subscription, done = own_subscription(customer, subscription_id), "Your subscription will go on renewing."
    require_allowed(customer.store, Allowed.REACTIVATE)
    return _run_action(request, lifecycle.reactivate, subscription, "undid a cancellation", done)


@customer_required
def change_card_page(request: HttpRequest, customer: Customer, subscription_id: str) -> HttpResponse:
    """Shows the subscription's card, and starts replacing it on POST."""
    subscription, now = own_subscription(customer, subscription_id), customer.store.now()
    if request.method == "POST":
        back = absolute_url("portal-card", customer.store.public_id, subscription_id)
        return take_payment(
            request,
            lambda choice: start_card_setup(subscription, choice, back, now),
            "Your card has been changed.",
        )
    # The customer may just have saved a card on the gateway's page. Settle that attempt, and then read the
    # subscription again to show the new card.
    payment_in_progress(subscription.attempts.filter(invoice=None), now)
    return render_page(
        request,
        "card",
        customer.store,
        customer=customer,
        subscription=own_subscription(customer, subscription_id),
    )
