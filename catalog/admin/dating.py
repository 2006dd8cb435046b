"""When an edit of a rate takes effect, and the edits that are pending. A meter's page and a price's share these."""

from collections.abc import Iterator
from datetime import datetime
from typing import Any
from zoneinfo import ZoneInfo

from dateutil.relativedelta import relativedelta
from django import forms

from catalog.foundation.refusals import Invalid
from catalog.models import Price
from catalog.prices import is_rate, rate_in_words, update_price, withdraw_rates
from catalog.stores.admin.acts import Act
from catalog.stores.admin.display import Panel, Table, when
from catalog.stores.admin.forms import ActForm, RowForm, moment_field

NEXT, MONTH, DATE, RUNNING = "NEXT", "MONTH", "DATE", "RUNNING"
DATING = ("applies_to", "effective_at")


class DatingForm(RowForm):
    applies_to = forms.ChoiceField(
        label="New rates apply to",
        required=False,
        initial=NEXT,
        widget=forms.RadioSelect,
        choices=[
            (NEXT, "Each subscription's next period"),
            (MONTH, "Periods that start from the first of next month"),
            (DATE, "Periods that start from a date"),
            (RUNNING, "Running periods too, for all their usage so far"),
        ],
    )
    effective_at = moment_field("That date", required=False)


def rates_among(changes: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in changes.items() if is_rate(name)}


def _from_when(price: Price, how: str | None, at: datetime | None) -> datetime | None:
    if how == DATE and not at:
        raise Invalid("is needed for rates that apply from a date", "effective_at")
    if at and how in (MONTH, RUNNING):
        raise Invalid("must be empty unless the rates apply from a date", "effective_at")
    if how == MONTH:  # A product that follows the calendar has its month begin in its own zone.
        local = price.store.now().astimezone(ZoneInfo(price.product.timezone))
        return local + relativedelta(months=1, day=1, hour=0, minute=0, second=0, microsecond=0)
    return price.store.now() if how == NEXT and not at and price.meter_id else at


def edit_price(price: Price, changes: dict[str, Any]) -> Price:
    """Whatever is not a rate changes at once."""
    rates, at = (
        rates_among(changes),
        _from_when(price, changes.get("applies_to"), changes.get("effective_at")),
    )
    if rest := {name: value for name, value in changes.items() if name not in {*rates, *DATING}}:
        price = update_price(price, **rest)
    return update_price(price, effective_at=at, **rates) if rates else price


def pending_panels(price: Price) -> Iterator[Panel]:
    rows = [
        (f"Before {when(each.until)}", rate_in_words(price.with_rates(each.rates)))
        for each in price.former[-3:]
    ]
    rows += [
        (f"From {when(each.effective_at)} (pending)", rate_in_words(price.as_of(each.effective_at)))
        for each in price.pending
    ]
    if rows:
        yield Table("Rates at other times", ["Periods that start (UTC)", "Rate"], rows)


def pending_acts(price: Price) -> Iterator[Act]:
    def withdraw(rates: str) -> None:
        withdraw_rates(price, rates)

    if choices := [(each.id, f"From {when(each.effective_at)}") for each in price.pending]:
        form = type("WithdrawForm", (ActForm,), {"rates": forms.ChoiceField(choices=choices)})
        yield Act("withdraw", "Withdraw pending rates", lambda: "They never take effect.", withdraw, form)
