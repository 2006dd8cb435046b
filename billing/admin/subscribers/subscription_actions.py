"""The admin actions on a subscription's page, such as changing plan, pausing and cancelling."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from datetime import datetime
from functools import partial
from typing import Any

from django import forms
from django.db import transaction

from billing.admin.subscribers.adjustments import adjustment_actions
from billing.admin.subscribers.customers import subscribable_products
from billing.admin.subscribers.items import items_actions
from billing.admin.subscribers.negotiated_terms import negotiation_actions
from billing.admin.tables import bill_panel
from billing.invoicing.plan_switching import offer_for
from billing.invoicing.quotes import live_usage_invoice, project_next_invoice
from billing.notices.statement import format_day, format_invoice_period
from billing.payments.cancellation import uninvoiced_usage
from billing.renewals.plan_changes import change_plan, dropped_meters, preview_change
from billing.selling import lifecycle
from billing.selling.closing_invoice import cancel_and_bill
from billing.selling.customers import confirm_buyer
from catalog.currencies import money
from catalog.forms.amounts import AmountsField, MoneyField
from catalog.models import Product
from catalog.stores.admin.actions import AdminAction
from catalog.stores.admin.display import Facts, Notice, Panel
from catalog.stores.admin.forms import ActionForm, form_field
from subscriptions.models import Period, Subscription
from subscriptions.states import Status
from usage.limits import set_customer_limits, set_limits

SETTINGS_FIELDS = (
    "by_transfer",
    "days_to_pay",
    "holds_failed_period",
    "final_base_fee",
    "commitment",
    "threshold_amount",
)


class LimitsForm(ActionForm):
    spend_cap = MoneyField(required=False, help_text="Empty means no cap.")
    alert_at = AmountsField(required=False, help_text="One amount on each line.")


class ResumeForm(ActionForm):
    new_period = forms.BooleanField(
        label="Start a new period",
        required=False,
        help_text="The running one is then invoiced now. Its fee is not credited.",
    )


class ChangePlanForm(ActionForm):
    product = forms.ModelChoiceField(Product.objects.none())
    quantity = forms.IntegerField(min_value=1, max_value=100_000)
    immediately = forms.BooleanField(required=False, help_text="Otherwise it changes when the period ends.")


SettingsForm: Any = type(
    "SettingsForm",
    (ActionForm,),
    {
        **forms.fields_for_model(Subscription, SETTINGS_FIELDS, formfield_callback=form_field),
        "coupon_code": forms.CharField(required=False, help_text="Replaces its coupon."),
        "remove_coupon": forms.BooleanField(required=False),
    },
)


def _projected_total(subscription: Subscription, now: datetime) -> str:
    """Returns the total of the subscription's next invoice as it stands now, as text."""
    projection = project_next_invoice(subscription, now)
    return money(projection.total if projection else 0, subscription.currency)


def _explain_cancel_at_period_end(subscription: Subscription, now: datetime) -> str:
    # Set in memory only, so that the projection is of the final invoice.
    subscription.ends_at = lifecycle.cancellation_takes_effect_at(subscription, now)
    ends = (
        f"It runs until {format_day(subscription.ends_at, subscription.timezone)}, "
        "and then ends with a final invoice"
    )
    return (
        f"{ends}: {_projected_total(subscription, now)} so far."
        if subscription.in_final_period
        else f"{ends}."
    )


def _explain_cancel_now(subscription: Subscription) -> str:
    period = subscription.period
    period_has_ended = period.state == Period.State.OPEN and period.end <= subscription.store.now()
    if period_has_ended and subscription.has_started and not subscription.parked_reason:
        return (
            f"Its period ended on {format_day(period.end, subscription.timezone)}, and is invoiced now. "
            "Usage of a period that is still running is never billed. Nothing is refunded. This cannot be undone."
        )
    explanation = (
        f"It ends at once, and {money(uninvoiced_usage(subscription), subscription.currency)} of "
        "usage is never billed."
    )
    if subscription.period.state == Period.State.HELD and (
        invoice := live_usage_invoice(subscription.period)
    ):
        explanation += f" Invoice {invoice}, for {money(invoice.total, invoice.currency)}, is voided."
    return f"{explanation} Nothing is refunded. This cannot be undone."


@transaction.atomic
def _preview_cancel_and_bill(subscription: Subscription, now: datetime) -> list[Panel]:
    """Cancels and bills the subscription to see its invoices, then rolls that back.

    No card is charged, because the gateway is called only after a commit.
    """
    existing_ids = list(subscription.invoices.values_list("pk", flat=True))
    cancel_and_bill(subscription, now)
    issued = subscription.invoices.exclude(pk__in=existing_ids).exclude(status="VOID").order_by("pk")
    panels = [
        bill_panel(f"To be invoiced, for {format_invoice_period(invoice)}", invoice) for invoice in issued
    ]
    transaction.set_rollback(True)
    return panels


def _explain_resuming(subscription: Subscription, now: datetime) -> str:
    if now < subscription.period.end:
        return (
            f"It takes events again, and renews on {format_day(subscription.period.end, subscription.timezone)}: "
            f"{_projected_total(subscription, now)} so far."
        )
    total = _projected_total(subscription, now)
    return f"Its period has ended, so {total} is invoiced now, and a new period starts."


def _plan_and_settings_actions(subscription: Subscription, now: datetime) -> Iterator[AdminAction]:
    """Yields the admin actions that change the plan, the cap and alerts, and the billing settings."""

    def limit(spend_cap: int | None, alert_at: list[int]) -> None:
        set_limits(subscription, spend_cap, alert_at, now)

    def uncap() -> None:
        set_customer_limits(subscription, None, subscription.customer_alert_at, now)

    def change(product: Product, quantity: int, immediately: bool) -> None:
        change_plan(subscription, offer_for(subscription, product, quantity), now, immediately=immediately)

    def preview(product: Product, quantity: int, immediately: bool) -> list[Panel]:
        offer = offer_for(subscription, product, quantity)
        change_preview = preview_change(subscription, offer, now, immediately=immediately)
        warnings = [
            Notice(
                f"{meter} is in use, and {product} has no meter named {meter.event_name}. Its events will be rejected.",
                "bad",
            )
            for meter in dropped_meters(subscription, offer)
        ]
        bill = change_preview.invoice or change_preview.bill
        invoice = bill_panel(
            f"To be invoiced on {format_day(change_preview.effective_at, subscription.timezone)}", bill
        )
        if not change_preview.unused_time:
            return [*warnings, invoice]
        balance = bill.total - change_preview.unused_time
        balance_label = "Left to pay" if balance >= 0 else "Left as credit"
        amounts = {"Credited, with its tax": change_preview.unused_time, balance_label: abs(balance)}
        return [
            *warnings,
            invoice,
            Facts(
                "Unused time",
                {label: money(amount, subscription.currency) for label, amount in amounts.items()},
            ),
        ]

    def current(*names: str) -> dict[str, Any]:
        return {name: getattr(subscription, name) for name in names}

    if subscription.status in (Status.ACTIVE, Status.TRIALING) and not subscription.awaiting_review:
        plan_text = (
            "A change now prorates the base fees. A move to another product also invoices the usage so far."
        )
        initial = {
            "product": subscription.product_id,
            "quantity": subscription.items.all()[0].quantity,
            "immediately": True,
        }
        # The subscription's own products can be chosen even if they are no longer on sale.
        current_and_scheduled = Product.objects.filter(
            pk__in=[subscription.product_id, subscription.next_product_id or 0]
        )
        products = {
            "product": subscribable_products(subscription.store_id).filter(currency=subscription.currency)
            | current_and_scheduled
        }
        yield AdminAction(
            "plan", "Change plan", lambda: plan_text, change, ChangePlanForm, initial, products, preview
        )
    limits_text = "Both are on each period's usage amount. An event that would pass the cap is rejected."
    limits = {"spend_cap": subscription.store_cap, "alert_at": subscription.alert_at}
    yield AdminAction("limits", "Cap and alerts", lambda: limits_text, limit, LimitsForm, limits)
    if subscription.customer_cap is not None:
        uncap_text = (
            f"They have capped their usage at {money(subscription.customer_cap, subscription.currency)}."
        )
        yield AdminAction("uncap", "Remove the customer's cap", lambda: uncap_text, uncap)
    update = partial(lifecycle.update_subscription, subscription, now)
    yield AdminAction(
        "settings",
        "Settings",
        lambda: "Changes apply from the next invoice.",
        update,
        SettingsForm,
        current(*SETTINGS_FIELDS),
    )


def subscription_actions(subscription: Subscription) -> Iterator[AdminAction]:
    """Yields the admin actions that the subscription's state allows, in the order of their buttons."""
    now, status = subscription.store.now(), subscription.status

    def make_action(
        name: str, label: str, explain: Callable[[], str], action: Callable[..., None], danger: bool = False
    ) -> AdminAction:
        """Returns an admin action that calls `action(subscription, now)`."""
        return AdminAction(name, label, explain, partial(action, subscription, now), danger=danger)

    if subscription.unproved:
        confirm_text = (
            f"Do this if you know that {subscription.customer} checked it out. It then shares their credits."
        )
        yield make_action("confirm", "Confirm the buyer", lambda: confirm_text, confirm_buyer)
    if status == Status.CANCELLED:
        return
    if subscription.parked_reason:
        yield make_action(
            "unpark",
            "Try again",
            lambda: f"Its due work runs again now: {_projected_total(subscription, now)} is at stake.",
            lifecycle.unpark,
        )
    yield from adjustment_actions(subscription, now)
    yield from _plan_and_settings_actions(subscription, now)
    yield from items_actions(subscription, now)
    yield from negotiation_actions(subscription, now)
    if status == Status.ACTIVE and not (subscription.usage_monthly or subscription.awaiting_review):
        pause_text = "It takes no events and does not renew. {} waits to be invoiced once it is resumed."
        yield make_action(
            "pause", "Pause", lambda: pause_text.format(_projected_total(subscription, now)), lifecycle.pause
        )
    if status == Status.PAUSED:
        resume = make_action(
            "resume", "Resume", partial(_explain_resuming, subscription, now), lifecycle.resume
        )
        # Starting a new period is a choice only while the paused period is still running.
        if now < subscription.period.end:
            resume = replace(resume, form=ResumeForm)
        yield resume
    if subscription.ends_early:
        yield make_action(
            "reactivate",
            "Keep renewing",
            lambda: "It no longer ends, and renews as before.",
            lifecycle.reactivate,
        )
    elif status != Status.PENDING:
        yield make_action(
            "end",
            "Cancel at period end",
            partial(_explain_cancel_at_period_end, subscription, now),
            lifecycle.cancel_at_period_end,
        )
    if subscription.awaiting_review:
        return
    if subscription.has_started:
        close_text = (
            "It ends at once, with a closing invoice for its usage, its share of the commitment and any one-off "
            "charges. Unpaid invoices stay open. Nothing is refunded. This cannot be undone."
        )
        close = make_action(
            "close", "Cancel now, and bill the usage", lambda: close_text, cancel_and_bill, danger=True
        )
        yield replace(close, preview=partial(_preview_cancel_and_bill, subscription, now))
    yield make_action(
        "cancel", "Cancel now", partial(_explain_cancel_now, subscription), lifecycle.cancel_now, danger=True
    )
