"""The buttons on a subscription's page."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from datetime import datetime
from functools import partial
from typing import Any

from django import forms
from django.db import transaction

from billing.admin.customers import subscribable
from billing.admin.items import items_acts
from billing.admin.mending_acts import mending_acts
from billing.admin.negotiation import negotiating_acts
from billing.admin.tables import bill_panel
from billing.invoicing.plans import offer_for
from billing.invoicing.quotes import live_invoice, project
from billing.notices.statement import covered, day
from billing.payments.cancellation import uninvoiced_usage
from billing.renewals.plan_changes import change_plan, dropped_meters, preview_change
from billing.selling import lifecycle
from billing.selling.closing import cancel_and_bill
from billing.selling.customers import confirm_buyer
from catalog.currencies import money
from catalog.forms.amounts import AmountsField, MoneyField
from catalog.models import Product
from catalog.stores.admin.acts import Act
from catalog.stores.admin.display import Facts, Notice, Panel
from catalog.stores.admin.forms import ActForm, form_field
from subscriptions.models import Period, Subscription
from subscriptions.states import Status
from usage.limits import set_customer_limits, set_limits

SETTINGS = (
    "by_transfer",
    "days_to_pay",
    "holds_failed_period",
    "final_base_fee",
    "commitment",
    "threshold_amount",
)


class LimitsForm(ActForm):
    spend_cap = MoneyField(required=False, help_text="Empty means no cap.")
    alert_at = AmountsField(required=False, help_text="One amount on each line.")


class ResumeForm(ActForm):
    new_period = forms.BooleanField(
        label="Start a new period",
        required=False,
        help_text="The running one is then invoiced now. Its fee is not credited.",
    )


class PlanForm(ActForm):
    product = forms.ModelChoiceField(Product.objects.none())
    quantity = forms.IntegerField(min_value=1, max_value=100_000)
    immediately = forms.BooleanField(required=False, help_text="Otherwise it changes when the period ends.")


SettingsForm: Any = type(
    "SettingsForm",
    (ActForm,),
    {
        **forms.fields_for_model(Subscription, SETTINGS, formfield_callback=form_field),
        "coupon_code": forms.CharField(required=False, help_text="Replaces its coupon."),
        "remove_coupon": forms.BooleanField(required=False),
    },
)


def _so_far(subscription: Subscription, now: datetime) -> str:
    projection = project(subscription, now)
    return money(projection.total if projection else 0, subscription.currency)


def _explain_ending(subscription: Subscription, now: datetime) -> str:
    subscription.ends_at = lifecycle.scheduled_end(subscription, now)
    ends = f"It runs until {day(subscription.ends_at, subscription.timezone)}, and then ends with a final invoice"
    return f"{ends}: {_so_far(subscription, now)} so far." if subscription.in_final_period else f"{ends}."


def _explain_cancelling(subscription: Subscription) -> str:
    period = subscription.period
    ended = period.state == Period.State.OPEN and period.end <= subscription.store.now()
    if ended and subscription.has_started and not subscription.parked_reason:
        return (
            f"Its period ended on {day(period.end, subscription.timezone)}, and is invoiced now. "
            "Usage of a period that is still running is never billed. Nothing is refunded. This cannot be undone."
        )
    words = (
        f"It ends at once, and {money(uninvoiced_usage(subscription), subscription.currency)} of "
        "usage is never billed."
    )
    if subscription.period.state == Period.State.HELD and (invoice := live_invoice(subscription.period)):
        words += f" Invoice {invoice}, for {money(invoice.total, invoice.currency)}, is voided."
    return f"{words} Nothing is refunded. This cannot be undone."


@transaction.atomic
def _preview_closing(subscription: Subscription, now: datetime) -> list[Panel]:
    """Does it, and rolls that back before any card is charged."""
    before = list(subscription.invoices.values_list("pk", flat=True))
    cancel_and_bill(subscription, now)
    issued = subscription.invoices.exclude(pk__in=before).exclude(status="VOID").order_by("pk")
    panels = [bill_panel(f"To be invoiced, for {covered(invoice)}", invoice) for invoice in issued]
    transaction.set_rollback(True)
    return panels


def _explain_resuming(subscription: Subscription, now: datetime) -> str:
    if now < subscription.period.end:
        return (
            f"It takes events again, and renews on {day(subscription.period.end, subscription.timezone)}: "
            f"{_so_far(subscription, now)} so far."
        )
    return f"Its period has ended, so {_so_far(subscription, now)} is invoiced now, and a new period starts."


def _configuring(subscription: Subscription, now: datetime) -> Iterator[Act]:
    def limit(spend_cap: int | None, alert_at: list[int]) -> None:
        set_limits(subscription, spend_cap, alert_at, now)

    def uncap() -> None:
        set_customer_limits(subscription, None, subscription.customer_alert_at, now)

    def change(product: Product, quantity: int, immediately: bool) -> None:
        change_plan(subscription, offer_for(subscription, product, quantity), now, immediately=immediately)

    def preview(product: Product, quantity: int, immediately: bool) -> list[Panel]:
        offer = offer_for(subscription, product, quantity)
        coming = preview_change(subscription, offer, now, immediately=immediately)
        warnings = [
            Notice(
                f"{meter} is in use, and {product} has no meter named {meter.event_name}. Its events will be rejected.",
                "bad",
            )
            for meter in dropped_meters(subscription, offer)
        ]
        bill = coming.invoice or coming.bill
        invoice = bill_panel(f"To be invoiced on {day(coming.effective_at, subscription.timezone)}", bill)
        if not coming.unused_time:
            return [*warnings, invoice]
        rest = bill.total - coming.unused_time
        amounts = {
            "Credited, with its tax": coming.unused_time,
            "Left to pay" if rest >= 0 else "Left as credit": abs(rest),
        }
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
        how = "A change now prorates the base fees. A move to another product also invoices the usage so far."
        initial = {
            "product": subscription.product_id,
            "quantity": subscription.items.all()[0].quantity,
            "immediately": True,
        }
        theirs = Product.objects.filter(pk__in=[subscription.product_id, subscription.next_product_id or 0])
        products = {
            "product": subscribable(subscription.store_id).filter(currency=subscription.currency) | theirs
        }
        yield Act("plan", "Change plan", lambda: how, change, PlanForm, initial, products, preview)
    capped = "Both are on each period's usage amount. An event that would pass the cap is rejected."
    limits = {"spend_cap": subscription.store_cap, "alert_at": subscription.alert_at}
    yield Act("limits", "Cap and alerts", lambda: capped, limit, LimitsForm, limits)
    if subscription.customer_cap is not None:
        words = f"They have capped their usage at {money(subscription.customer_cap, subscription.currency)}."
        yield Act("uncap", "Remove the customer's cap", lambda: words, uncap)
    update = partial(lifecycle.update_subscription, subscription, now)
    yield Act(
        "settings",
        "Settings",
        lambda: "Changes apply from the next invoice.",
        update,
        SettingsForm,
        current(*SETTINGS),
    )


def subscription_acts(subscription: Subscription) -> Iterator[Act]:
    now, status = subscription.store.now(), subscription.status

    def act(
        name: str, label: str, explain: Callable[[], str], action: Callable[..., None], danger: bool = False
    ) -> Act:
        return Act(name, label, explain, partial(action, subscription, now), danger=danger)

    if subscription.unproved:
        shares = (
            f"Do this if you know that {subscription.customer} checked it out. It then shares their credits."
        )
        yield act("confirm", "Confirm the buyer", lambda: shares, confirm_buyer)
    if status == Status.CANCELLED:
        return
    if subscription.parked_reason:
        yield act(
            "unpark",
            "Try again",
            lambda: f"Its due work runs again now: {_so_far(subscription, now)} is at stake.",
            lifecycle.unpark,
        )
    yield from mending_acts(subscription, now)
    yield from _configuring(subscription, now)
    yield from items_acts(subscription, now)
    yield from negotiating_acts(subscription, now)
    if status == Status.ACTIVE and not (subscription.usage_monthly or subscription.awaiting_review):
        waits = "It takes no events and does not renew. {} waits to be invoiced once it is resumed."
        yield act("pause", "Pause", lambda: waits.format(_so_far(subscription, now)), lifecycle.pause)
    if status == Status.PAUSED:
        resume = act("resume", "Resume", partial(_explain_resuming, subscription, now), lifecycle.resume)
        yield replace(resume, form=ResumeForm) if now < subscription.period.end else resume
    if subscription.ends_early:
        yield act(
            "reactivate",
            "Keep renewing",
            lambda: "It no longer ends, and renews as before.",
            lifecycle.reactivate,
        )
    elif status != Status.PENDING:
        yield act(
            "end",
            "Cancel at period end",
            partial(_explain_ending, subscription, now),
            lifecycle.cancel_at_period_end,
        )
    if subscription.awaiting_review:
        return
    if subscription.has_started:
        closing = (
            "It ends at once, with a closing invoice for its usage, its share of the commitment and any one-off "
            "charges. Unpaid invoices stay open. Nothing is refunded. This cannot be undone."
        )
        close = act("close", "Cancel now, and bill the usage", lambda: closing, cancel_and_bill, danger=True)
        yield replace(close, preview=partial(_preview_closing, subscription, now))
    yield act(
        "cancel", "Cancel now", partial(_explain_cancelling, subscription), lifecycle.cancel_now, danger=True
    )
