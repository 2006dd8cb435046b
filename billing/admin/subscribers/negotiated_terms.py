"""The table of a subscription's negotiated rates, and the admin actions that negotiate its fee and rates."""

from collections.abc import Iterator
from datetime import datetime
from functools import partial
from typing import Any

from billing.admin.pricing.rate_edits import bill_impact_panels
from billing.selling import lifecycle
from billing.selling.negotiated_terms import end_negotiated_rates, negotiable_prices, negotiate_rates
from catalog.admin.rates import RateForm, limit_to_metered_models, rate_form_values
from catalog.forms.amounts import MoneyField
from catalog.foundation.formats.times import EARLIEST
from catalog.models import Price
from catalog.prices import rate_in_words
from catalog.stores.admin.actions import AdminAction
from catalog.stores.admin.display import Panel, Table, format_time
from catalog.stores.admin.forms import ActionForm, datetime_field
from subscriptions.models import Subscription

EFFECTIVE_AT_HELP = "Empty means the running period too, for all its usage so far."


class NegotiatedFeeForm(ActionForm):
    amount = MoneyField(label="Base fee", help_text="For each seat.")


class EffectiveAtForm(ActionForm):
    """Asks which periods a change of rates applies to. On its own, it ends negotiated rates."""

    effective_at = datetime_field("For periods that start from", required=False, help_text=EFFECTIVE_AT_HELP)


class NegotiatedRatesForm(RateForm, EffectiveAtForm):  # type: ignore[misc]
    # Setting a field to None removes it. The handling of late events cannot be negotiated.
    late_events = rebill_hours = None

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        limit_to_metered_models(self)


def negotiated_rate_panels(subscription: Subscription) -> Iterator[Panel]:
    """Yields a table of each negotiated rate and the time from which it applies, if there are any."""
    if not subscription.own_rates:
        return
    rows = []
    for price in negotiable_prices(subscription):
        for iso_start, rates in subscription.own_rates.get(str(price.pk), ()):
            start = datetime.fromisoformat(iso_start)
            start_text = "Any time" if start == EARLIEST else format_time(start)
            rate_text = rate_in_words(price.with_rates(rates)) if rates else "The product's"
            rows.append((price, start_text, rate_text))
    if rows:
        yield Table("Negotiated rates", ["Meter", "Periods that start from (UTC)", "Rate"], rows)


def _rate_actions(subscription: Subscription, price: Price, now: datetime) -> Iterator[AdminAction]:
    """Yields the admin actions that negotiate one metered price's rates, and that end those rates."""
    meter, start = price.meter, subscription.period.start
    assert meter

    def negotiate(effective_at: datetime | None, **rates: Any) -> None:
        negotiate_rates(subscription, meter, rates, now, effective_at)

    def preview(effective_at: datetime | None, **rates: Any) -> list[Panel]:
        """Shows what the rates would do to the running period, whichever start time was chosen."""
        this_subscription = Subscription.objects.filter(pk=subscription.pk)
        return bill_impact_panels(
            subscription.store, this_subscription, partial(negotiate, None, **rates), subscription.currency
        )

    negotiated = subscription.own_rates_at(price.pk, start)
    next_period = {"effective_at": subscription.period.end}
    current_price = price.with_rates(negotiated) if negotiated else price.as_of(start)
    initial = rate_form_values(current_price) | next_period
    negotiate_text = (
        "These rates are for this subscription alone. Later edits of the product do not touch them."
    )
    yield AdminAction(
        f"rates-{price.pk}",
        f"Negotiate {price}",
        lambda: negotiate_text,
        negotiate,
        NegotiatedRatesForm,
        initial,
        preview=preview,
    )
    if str(price.pk) in subscription.own_rates:
        end_rates = partial(end_negotiated_rates, subscription, meter, now)
        end_text = "It follows the product's rates again."
        yield AdminAction(
            f"usual-{price.pk}",
            f"Usual rates for {price}",
            lambda: end_text,
            end_rates,
            EffectiveAtForm,
            next_period,
        )


def negotiation_actions(subscription: Subscription, now: datetime) -> Iterator[AdminAction]:
    """Yields the admin actions that negotiate the base fee, and the rates of each metered price."""
    base_item = subscription.items.filter(
        price=None
    ).first()  # The item with no price is the product's base fee.
    if base_item and base_item.tariff:
        amount = (
            int(base_item.tariff.unit_amount)
            if subscription.next_amount is None
            else subscription.next_amount
        )
        explanation = (
            "It applies from the next renewal of the fee. Later edits of the product do not touch it."
        )
        update = partial(lifecycle.update_subscription, subscription, now)
        yield AdminAction(
            "fee", "Negotiate the fee", lambda: explanation, update, NegotiatedFeeForm, {"amount": amount}
        )
    for price in negotiable_prices(subscription):
        yield from _rate_actions(subscription, price, now)
