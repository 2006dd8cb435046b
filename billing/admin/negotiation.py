"""A subscription's negotiated fee and rates."""

from collections.abc import Iterator
from datetime import datetime
from functools import partial
from typing import Any

from billing.admin.rate_edits import effect_panels
from billing.selling import lifecycle
from billing.selling.negotiation import end_negotiated_rates, negotiable_prices, negotiate_rates
from catalog.admin.rates import RateForm, offer_metered_models, rate_values
from catalog.forms.amounts import MoneyField
from catalog.foundation.times import EARLIEST
from catalog.models import Price
from catalog.prices import rate_in_words
from catalog.stores.admin.acts import Act
from catalog.stores.admin.display import Panel, Table, when
from catalog.stores.admin.forms import ActForm, moment_field
from subscriptions.models import Subscription

FROM_WHEN = "Empty means the running period too, for all its usage so far."


class FeeForm(ActForm):
    amount = MoneyField(label="Base fee", help_text="For each seat.")


class GoingBackForm(ActForm):
    effective_at = moment_field("For periods that start from", required=False, help_text=FROM_WHEN)


class OwnRatesForm(RateForm, GoingBackForm):  # type: ignore[misc]
    late_events = rebill_hours = None

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        offer_metered_models(self)


def negotiated_panels(subscription: Subscription) -> Iterator[Panel]:
    rows = [
        (
            price,
            "Any time" if (since := datetime.fromisoformat(text)) == EARLIEST else when(since),
            rate_in_words(price.with_rates(rates)) if rates else "The product's",
        )
        for price in (negotiable_prices(subscription) if subscription.own_rates else ())
        for text, rates in subscription.own_rates.get(str(price.pk), ())
    ]
    if rows:
        yield Table("Negotiated rates", ["Meter", "Periods that start from (UTC)", "Rate"], rows)


def _rate_acts(subscription: Subscription, price: Price, now: datetime) -> Iterator[Act]:
    meter, start = price.meter, subscription.period.start
    assert meter

    def negotiate(effective_at: datetime | None, **rates: Any) -> None:
        negotiate_rates(subscription, meter, rates, now, effective_at)

    def preview(effective_at: datetime | None, **rates: Any) -> list[Panel]:
        only_it = Subscription.objects.filter(pk=subscription.pk)
        return effect_panels(
            subscription.store, only_it, partial(negotiate, None, **rates), subscription.currency
        )

    own, next_period = subscription.own_rates_at(price.pk, start), {"effective_at": subscription.period.end}
    initial = rate_values(price.with_rates(own) if own else price.as_of(start)) | next_period
    alone = "These rates are for this subscription alone. Later edits of the product do not touch them."
    yield Act(
        f"rates-{price.pk}",
        f"Negotiate {price}",
        lambda: alone,
        negotiate,
        OwnRatesForm,
        initial,
        preview=preview,
    )
    if str(price.pk) in subscription.own_rates:
        back = partial(end_negotiated_rates, subscription, meter, now)
        follows = "It follows the product's rates again."
        yield Act(
            f"usual-{price.pk}", f"Usual rates for {price}", lambda: follows, back, GoingBackForm, next_period
        )


def negotiating_acts(subscription: Subscription, now: datetime) -> Iterator[Act]:
    if (base := subscription.items.filter(price=None).first()) and base.tariff:
        amount = (
            int(base.tariff.unit_amount) if subscription.next_amount is None else subscription.next_amount
        )
        words = "It applies from the next renewal of the fee. Later edits of the product do not touch it."
        update = partial(lifecycle.update_subscription, subscription, now)
        yield Act("fee", "Negotiate the fee", lambda: words, update, FeeForm, {"amount": amount})
    for price in negotiable_prices(subscription):
        yield from _rate_acts(subscription, price, now)
