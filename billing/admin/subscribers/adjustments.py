"""The admin actions that adjust a subscription's next invoice.

They issue a renewal that is waiting, move the end of a trial, and add or delete a one-off charge.
"""

from collections.abc import Iterator
from datetime import datetime
from functools import partial

from django import forms

from billing.admin.tables import bill_panel
from billing.invoicing.quotes import require_projection
from billing.models import OneOff
from billing.selling import lifecycle
from billing.selling.one_offs import add_charge, delete_charge
from catalog.currencies import money
from catalog.forms.amounts import MoneyField
from catalog.stores.admin.actions import AdminAction
from catalog.stores.admin.display import Facts, Panel
from catalog.stores.admin.forms import ActionForm, datetime_field
from subscriptions.models import Period, Subscription


class TrialEndForm(ActionForm):
    trial_end = datetime_field("The trial ends")


class ChargeForm(ActionForm):
    description = forms.CharField(max_length=256, help_text="As the invoice prints it.")
    amount = MoneyField(help_text="Before tax.")
    invoice_now = forms.BooleanField(required=False, help_text="Otherwise it joins the next renewal.")


class DeleteChargeForm(ActionForm):
    charge = forms.ModelChoiceField(OneOff.objects.none())


def adjustment_actions(subscription: Subscription, now: datetime) -> Iterator[AdminAction]:
    """Yields the adjustments that the subscription's state allows."""

    def charge(description: str, amount: int, invoice_now: bool) -> None:
        add_charge(subscription, description, amount, now, invoice_now=invoice_now)

    def preview_charge(description: str, amount: int, invoice_now: bool) -> list[Panel]:
        timing = "Now, on an invoice of its own" if invoice_now else "With the next renewal"
        return [Facts("To be charged", {"Before tax": money(amount, subscription.currency), "When": timing})]

    if subscription.renewal_is_waiting(now):
        yield AdminAction(
            "approve",
            "Approve" if subscription.awaiting_review else "Issue the renewal now",
            lambda: (
                "The draft is issued and collected. An event for its period that comes afterwards is late."
            ),
            partial(lifecycle.approve_renewal, subscription, now),
            preview=lambda: [bill_panel("To be invoiced", require_projection(subscription, now))],
        )
    if subscription.period.is_trial and subscription.period.state == Period.State.OPEN:
        trial_text = "Its first charge, its reminder and every later renewal move with it."
        update = partial(lifecycle.update_subscription, subscription, now)
        yield AdminAction(
            "trial",
            "Move the trial's end",
            lambda: trial_text,
            update,
            TrialEndForm,
            {"trial_end": subscription.trial_end},
        )
    charge_text = "It is taxed, and outside the cap, the commitment and any coupon."
    yield AdminAction(
        "charge", "Add a charge", lambda: charge_text, charge, ChargeForm, preview=preview_charge
    )
    if waiting := subscription.one_offs.filter(status=OneOff.Status.WAITING):
        delete_text = "It is left off the next invoice."
        delete = partial(delete_charge, now=now)
        yield AdminAction(
            "uncharge",
            "Delete a charge",
            lambda: delete_text,
            delete,
            DeleteChargeForm,
            choices={"charge": waiting},
        )
