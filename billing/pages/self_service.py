"""The portal pages that a store can turn on: details, caps and alerts, plan changes, and usage downloads."""

import logging
from datetime import datetime
from typing import Any

from django import forms
from django.contrib import messages
from django.http import HttpRequest, HttpResponse, HttpResponseBase
from django.shortcuts import redirect

from billing.invoicing.ledger import credit_balance
from billing.notices.statement import bill_tables, format_day
from billing.pages.checkout import offer_context
from billing.pages.forms import BuyerForm, LimitsForm, PlanForm, vat_remark
from billing.pages.paying import render_page
from billing.pages.portal import (
    customer_required,
    log_customer_action,
    own_subscription,
    redirect_to_subscription,
)
from billing.renewals.plan_changes import change_plan, dropped_meters, preview_change, requested_offer
from billing.reports.event_rows import portal_event_rows
from billing.reports.exports import as_csv, csv_response
from billing.reports.overview import past_period
from billing.selling import self_service
from billing.selling.customers import edit_customer
from billing.selling.self_service import require_allowed
from catalog.forms.amounts import set_form_currency
from catalog.foundation.refusals import Forbidden, Refusal
from catalog.stores.admin.forms import show_refusal
from catalog.stores.models import Allowed
from subscriptions.models import Customer, Subscription
from subscriptions.offers import Offer
from usage.archive.files import BadFile

logger = logging.getLogger(__name__)


@customer_required
def details_page(request: HttpRequest, customer: Customer) -> HttpResponse:
    """Lets the customer edit the name, company, address and tax id that future invoices will show."""
    store = customer.store
    require_allowed(store, Allowed.DETAILS)
    initial = {name: getattr(customer, name) for name in ("name", "company", "tax_id")}
    form = BuyerForm(request.POST or None, initial=initial | customer.address_fields)
    del form.fields["email"]  # The email is how the customer signs in, so they cannot change it here.
    form.fields["name"].required = not customer.company
    try:
        if form.is_valid():
            given = {name: form.cleaned_data[name] for name in initial}
            with log_customer_action(customer, "changed their details", customer):
                customer = edit_customer(customer, **given, address=form.address(customer.address))
            messages.success(request, "Your details are saved. They apply from your next invoice.")
            if remark := vat_remark(store, customer.buyer):
                messages.warning(request, remark)
            return redirect("portal", store.public_id)
    except Refusal as refusal:
        show_refusal(form, refusal)
    return render_page(request, "details", store, customer=customer, form=form)


@customer_required
def limits_page(request: HttpRequest, customer: Customer, subscription_id: str) -> HttpResponse:
    """Lets the customer set their own spend cap and alerts."""
    subscription, store = own_subscription(customer, subscription_id), customer.store
    require_allowed(store, Allowed.LIMITS)
    initial = {"spend_cap": subscription.customer_cap, "alert_at": subscription.customer_alert_at}
    form = LimitsForm(request.POST or None, initial=initial)
    set_form_currency(form, subscription.currency)
    try:
        if form.is_valid():
            with log_customer_action(customer, "set their cap and alerts", subscription):
                self_service.set_limits_from_portal(subscription, now=store.now(), **form.cleaned_data)
            messages.success(request, "Your cap and alerts are saved.")
            return redirect_to_subscription(subscription)
    except Refusal as refusal:
        show_refusal(form, refusal)
    return render_page(request, "limits", store, customer=customer, subscription=subscription, form=form)


def _plan_form(request: HttpRequest, subscription: Subscription) -> PlanForm:
    """Returns the plan form.

    The product or the seats are disabled if the store does not allow that change.
    """
    allowed = subscription.store.portal_allows
    # Either permission is enough to open the page.
    require_allowed(subscription.store, Allowed.SEATS if Allowed.SEATS in allowed else Allowed.PLAN)
    if not self_service.can_change_plan(subscription):
        raise Forbidden("this subscription cannot be changed here at present")
    initial = {"product": subscription.product.public_id, "quantity": subscription.items.all()[0].quantity}
    form = PlanForm(request.POST or None, initial=initial)
    products = form.fields["product"]
    assert isinstance(products, forms.ModelChoiceField)
    products.queryset = self_service.products_available_to(subscription)
    products.disabled = Allowed.PLAN not in allowed
    form.fields["quantity"].disabled = Allowed.SEATS not in allowed
    return form


def _chosen_offer(subscription: Subscription, form: PlanForm) -> tuple[Offer, bool]:
    """Returns the offer that the customer chose, and whether it starts now or when the term ends."""
    product, quantity = form.cleaned_data["product"], form.cleaned_data["quantity"]
    requested_product = None if form.fields["product"].disabled else product
    at_once = self_service.change_applies_immediately(
        subscription, requested_offer(subscription, product, quantity, immediately=True)
    )
    return requested_offer(subscription, requested_product, quantity, immediately=at_once), at_once


def _preview_context(
    subscription: Subscription, offer: Offer, at_once: bool, now: datetime
) -> dict[str, Any]:
    change_preview = preview_change(subscription, offer, now, immediately=at_once)
    bill = change_preview.invoice or change_preview.bill
    return offer_context(offer) | {
        "at_once": at_once,
        "starts": format_day(change_preview.effective_at, subscription.timezone),
        "bill": bill.lines and bill_tables(bill),
        "unused_time": change_preview.unused_time,
        "left_to_pay": max(0, bill.total - change_preview.unused_time),
        "credit": credit_balance(subscription.customer_id, subscription.currency, now),
        "dropped": dropped_meters(subscription, offer),
    }


@customer_required
def change_plan_page(request: HttpRequest, customer: Customer, subscription_id: str) -> HttpResponse:
    """Lets the customer change product or seats. The first POST shows a preview, and the second confirms."""
    subscription, now = own_subscription(customer, subscription_id), customer.store.now()
    form = _plan_form(request, subscription)
    context: dict[str, Any] = {}
    try:
        if form.is_valid():
            offer, at_once = _chosen_offer(subscription, form)
            # The preview page sends this value back. If the choice, its fee or its timing has changed since
            # then, the values differ and the preview is shown again, so nothing unseen is confirmed.
            previewed = f"{offer.product_id} {offer.quantity} {offer.base_amount} {at_once}"
            if request.POST.get("previewed") == previewed:
                with log_customer_action(
                    customer,
                    "changed plan",
                    subscription,
                    product=offer.title,
                    seats=offer.quantity,
                    now=at_once,
                ):
                    change_plan(subscription, offer, now, immediately=at_once)
                messages.success(
                    request, "Your plan has been changed." if at_once else "Your choice is saved."
                )
                return redirect_to_subscription(subscription)
            context = _preview_context(subscription, offer, at_once, now) | {"previewed": previewed}
    except Refusal as refusal:
        show_refusal(form, refusal)
    return render_page(
        request, "plan", customer.store, customer=customer, subscription=subscription, form=form, **context
    )


@customer_required
def download_usage(request: HttpRequest, customer: Customer, subscription_id: str) -> HttpResponseBase:
    """Downloads a period's events as CSV: the closed period that `?period=` names, or the current one."""
    subscription = own_subscription(customer, subscription_id)
    require_allowed(customer.store, Allowed.USAGE)
    period = past_period(subscription, request.GET.get("period", "")) or subscription.period
    try:
        rows = portal_event_rows(subscription, period)
    except BadFile as bad:
        logger.error("A customer's usage cannot be downloaded: %s", bad)
        words = "This period's usage is in an archive that cannot be read just now. Please try again later."
        return render_page(request, "refused", customer.store, 503, customer=customer, words=words)
    return csv_response(f"usage-{period.start:%Y-%m-%d}", as_csv(rows))
