"""Lets an operator choose when new rates take effect, and see or withdraw rates that are still pending.

The admin pages for meters and for prices both use this module.
"""

from collections.abc import Iterator
from datetime import datetime
from typing import Any
from zoneinfo import ZoneInfo

from dateutil.relativedelta import relativedelta
from django import forms

from catalog.foundation.refusals import Invalid
from catalog.models import Price
from catalog.prices import is_rate, rate_in_words, update_price, withdraw_rates
from catalog.stores.admin.actions import AdminAction
from catalog.stores.admin.display import Panel, Table, format_time
from catalog.stores.admin.forms import ActionForm, RowForm, datetime_field

# The choices of `applies_to`, which says which periods get the new rates.
FROM_NEXT_PERIOD, FROM_NEXT_MONTH, FROM_DATE, FROM_RUNNING_PERIOD = "NEXT", "MONTH", "DATE", "RUNNING"
EFFECTIVE_DATE_FIELDS = ("applies_to", "effective_at")


class EffectiveDateForm(RowForm):
    """The base of the forms that edit rates. It asks which periods the new rates apply to."""

    applies_to = forms.ChoiceField(
        label="New rates apply to",
        required=False,
        initial=FROM_NEXT_PERIOD,
        widget=forms.RadioSelect,
        choices=[
            (FROM_NEXT_PERIOD, "Each subscription's next period"),
            (FROM_NEXT_MONTH, "Periods that start from the first of next month"),
            (FROM_DATE, "Periods that start from a date"),
            (FROM_RUNNING_PERIOD, "Running periods too, for all their usage so far"),
        ],
    )
    effective_at = datetime_field("That date", required=False)


def rate_changes(changes: dict[str, Any]) -> dict[str, Any]:
    """Returns only the changes that are to a price's rate fields."""
    return {name: value for name, value in changes.items() if is_rate(name)}


def _effective_time(price: Price, applies_to: str | None, entered_time: datetime | None) -> datetime | None:
    """Returns the earliest period start that gets the new rates. None means that they apply at once."""
    if applies_to == FROM_DATE and not entered_time:
        raise Invalid("is needed for rates that apply from a date", "effective_at")
    if entered_time and applies_to in (FROM_NEXT_MONTH, FROM_RUNNING_PERIOD):
        raise Invalid("must be empty unless the rates apply from a date", "effective_at")
    if applies_to == FROM_NEXT_MONTH:
        # A product whose periods follow the calendar starts each month at midnight in its own time zone.
        local = price.store.now().astimezone(ZoneInfo(price.product.timezone))
        return local + relativedelta(months=1, day=1, hour=0, minute=0, second=0, microsecond=0)
    # Only a metered price needs a time here. A new fixed fee never reaches existing subscriptions.
    if applies_to == FROM_NEXT_PERIOD and not entered_time and price.meter_id:
        return price.store.now()
    return entered_time


def edit_price(price: Price, changes: dict[str, Any]) -> Price:
    """Saves a form's changes to a price. Rates change from the chosen time, and other fields at once."""
    rates = rate_changes(changes)
    effective_at = _effective_time(price, changes.get("applies_to"), changes.get("effective_at"))
    other_changes = {
        name: value for name, value in changes.items() if name not in {*rates, *EFFECTIVE_DATE_FIELDS}
    }
    if other_changes:
        price = update_price(price, **other_changes)
    if rates:
        price = update_price(price, effective_at=effective_at, **rates)
    return price


def rate_history_panels(price: Price) -> Iterator[Panel]:
    """Yields a table of the price's last three former rates and its pending rates, if it has any."""
    rows = [
        (f"Before {format_time(each.until)}", rate_in_words(price.with_rates(each.rates)))
        for each in price.former[-3:]
    ]
    rows += [
        (f"From {format_time(each.effective_at)} (pending)", rate_in_words(price.as_of(each.effective_at)))
        for each in price.pending
    ]
    if rows:
        yield Table("Rates at other times", ["Periods that start (UTC)", "Rate"], rows)


def pending_rate_actions(price: Price) -> Iterator[AdminAction]:
    """Yields the admin action that withdraws pending rates, if the price has any."""

    def withdraw(rates: str) -> None:
        withdraw_rates(price, rates)

    if choices := [(each.id, f"From {format_time(each.effective_at)}") for each in price.pending]:
        form = type("WithdrawForm", (ActionForm,), {"rates": forms.ChoiceField(choices=choices)})
        yield AdminAction(
            "withdraw", "Withdraw pending rates", lambda: "They never take effect.", withdraw, form
        )
