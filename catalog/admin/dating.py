"""When an edit of a rate takes effect, and the edits that are pending. A meter's page and a price's share these."""

from collections.abc import Iterator
from typing import Any

from django import forms

from catalog.arithmetic import show_rate
from catalog.foundation.refusals import Invalid
from catalog.models import Price
from catalog.prices import is_rate, update_price, withdraw_rates
from catalog.stores.admin.acts import Act
from catalog.stores.admin.display import Panel, Table, when
from catalog.stores.admin.forms import ActForm, RowForm, moment_field

NEXT, DATE, RUNNING = "NEXT", "DATE", "RUNNING"
DATING = ("applies_to", "effective_at")


class DatingForm(RowForm):
    applies_to = forms.ChoiceField(
        label="New rates apply to",
        required=False,
        initial=NEXT,
        choices=[
            (NEXT, "Each subscription's next period"),
            (DATE, "Periods that start from a date"),
            (RUNNING, "Running periods too, for all their usage so far"),
        ],
    )
    effective_at = moment_field("That date", required=False)


def edit_price(price: Price, changes: dict[str, Any]) -> Price:
    """Whatever is not a rate changes at once."""
    rates = {name: value for name, value in changes.items() if is_rate(name)}
    how, at = changes.get("applies_to"), changes.get("effective_at")
    if how == DATE and not at:
        raise Invalid("is needed for rates that apply from a date", "effective_at")
    if how == NEXT and not at:
        at = price.store.now() if price.meter_id else None
    if at and how == RUNNING:
        raise Invalid("must be empty for rates that reach running periods", "effective_at")
    if rest := {name: value for name, value in changes.items() if name not in {*rates, *DATING}}:
        price = update_price(price, **rest)
    return update_price(price, effective_at=at, **rates) if rates else price


def pending_panels(price: Price) -> Iterator[Panel]:
    def rate(of: Price) -> str:
        return show_rate(of.tariff, price.currency)

    rows = [(f"Before {when(each.until)}", rate(price.with_rates(each.rates))) for each in price.former[-3:]]
    rows += [
        (f"From {when(each.effective_at)} (pending)", rate(price.as_of(each.effective_at)))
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
