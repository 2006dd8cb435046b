"""Builds the invoice lines for fees, usage and one-off charges.

Each line has its arithmetic in words, for the customer, and the facts from which it can be recomputed.
"""

from collections.abc import Iterable
from datetime import datetime, timedelta
from decimal import Decimal
from fractions import Fraction

import msgspec
from msgspec import Struct

from billing.bill import Kind, Line
from billing.models import OneOff
from catalog.currencies import money
from catalog.foundation.database.prepared_querysets import Prepared, placeholder
from catalog.price_text import show_cost
from catalog.pricing import Model, Rounding, Tariff, cost, rounded
from subscriptions.cycles import Cycle
from subscriptions.models import Period, Subscription
from subscriptions.offers import Offer, base_tariff
from subscriptions.proration_items import ProrationItem
from usage.rating import Charge

# The start, included, and the end, excluded, of a stretch of time.
Bounds = tuple[datetime, datetime]

# The seconds in each unit of time, largest first.
UNITS = {"days": 86_400, "hours": 3600, "minutes": 60, "seconds": 1}

_WAITING_ONE_OFFS = Prepared(
    lambda: OneOff.objects.filter(
        subscription=placeholder("subscription"), status=OneOff.Status.WAITING
    ).order_by("pk")
)


class Fee(Struct, frozen=True):
    """A fixed fee for a whole cycle, or prorated to `seconds` out of `cycle_seconds`."""

    tariff: Tariff
    quantity: int
    seconds: int = 1
    cycle_seconds: int = 1
    rounding: Rounding = Rounding.DOWN

    @property
    def amount(self) -> int:
        whole = cost(self.tariff, Decimal(self.quantity)).amount
        return rounded(whole * Fraction(self.seconds, self.cycle_seconds), self.rounding)


class UnusedTime(Struct, frozen=True):
    """The credit for the part of a paid fee that is still to run, rounded down.

    A fee of 3000 with 10 of its 30 days to run gives 1000. The credit is never more than what has not been
    refunded of the fee.
    """

    paid: int
    refunded: int
    # The time that is still to run, out of the `paid_seconds` that the fee paid for.
    seconds: int
    paid_seconds: int

    @property
    def amount(self) -> int:
        return max(0, min(self.paid * self.seconds // self.paid_seconds, self.paid - self.refunded))


def seconds_in(bounds: Bounds) -> int:
    return (bounds[1] - bounds[0]) // timedelta(seconds=1)


def _describe_share(seconds: int, whole: int) -> str:
    """Returns words such as "10 of 30 days", in the largest unit that keeps both numbers exact."""
    unit, size = next((unit, size) for unit, size in UNITS.items() if seconds % size == whole % size == 0)
    return f"{seconds // size:,} of {whole // size:,} {unit}"


def fee_line(
    description: str, fee: Fee, currency: str, bounds: Bounds | None, price_id: int | None = None
) -> Line:
    tariff, quantity = fee.tariff, Decimal(fee.quantity)
    simple = tariff.model in (Model.FLAT, Model.PER_UNIT) and fee.quantity == 1 and not tariff.included_units
    detail = "" if simple else show_cost(tariff, quantity, currency)
    if fee.seconds != fee.cycle_seconds:
        share = _describe_share(fee.seconds, fee.cycle_seconds)
        detail = f"{money(cost(tariff, quantity).amount, currency)} for {share}"
    start, end = bounds or (None, None)
    return Line(
        Kind.FEE,
        description,
        fee.amount,
        quantity,
        detail,
        start,
        end,
        price_id,
        basis=msgspec.to_builtins(fee),
    )


def unused_time_line(description: str, unused: UnusedTime, currency: str, bounds: Bounds) -> Line:
    detail = f"{money(unused.paid, currency)} for {_describe_share(unused.seconds, unused.paid_seconds)}"
    if unused.refunded:
        detail += f", with {money(unused.refunded, currency)} already refunded"
    label, basis = f"Unused time on {description}", msgspec.to_builtins(unused)
    return Line(Kind.UNUSED_TIME, label, -unused.amount, Decimal(1), detail, *bounds, basis=basis)


def _fee_for(tariff: Tariff, quantity: int, bounds: Bounds | None, term: Cycle | None) -> Fee:
    """Returns the fee for a term, which is prorated if calendar billing makes the first term short.

    3100 a month from 16 March is 16 of 31 days, or 1600. This proration rounds half up.
    """
    if bounds and term and term.zone:
        seconds, whole = seconds_in(bounds), term.full_seconds_at(bounds[0])
        if seconds < whole:
            return Fee(tariff, quantity, seconds, whole, Rounding.HALF_UP)
    return Fee(tariff, quantity)


def offer_line(offer: Offer, bounds: Bounds | None, term: Cycle | None = None) -> Line:
    """Returns the line for an offer's base fee."""
    return fee_line(
        offer.description, _fee_for(offer.tariff, offer.quantity, bounds, term), offer.currency, bounds
    )


def trial_line(title: str, currency: str, bounds: Bounds | None) -> Line:
    return fee_line(f"{title} (free trial)", Fee(Tariff(Model.FLAT), 1), currency, bounds)


def item_lines(
    subscription: Subscription,
    bounds: Bounds | None,
    term: Cycle | None = None,
    base_amount: int | None = None,
) -> list[Line]:
    """Returns a line for each of the subscription's fixed items. A `base_amount` replaces its base fee."""
    lines = []
    for item in subscription.read_items():
        if tariff := item.tariff:
            if not item.price_id and base_amount is not None:
                tariff = base_tariff(base_amount)
            fee = _fee_for(tariff, item.quantity, bounds, term)
            lines.append(fee_line(item.description, fee, subscription.currency, bounds, item.price_id))
    return lines


def cover_line(cover: ProrationItem, currency: str) -> Line:
    """Returns the line that charges a proration item. The item's id goes into the line's `basis`."""
    bounds = cover.start, cover.end
    fee = Fee(Tariff(Model.FLAT, Decimal(cover.level)), 1, seconds_in(bounds), cover.term_seconds)
    line = fee_line(cover.description, fee, currency, bounds, cover.price_id)
    return msgspec.structs.replace(line, basis={**(line.basis or {}), "id": cover.id})


def waiting_cover_lines(subscription: Subscription) -> list[Line]:
    """Returns the lines for changes of items that are waiting to be charged at the next renewal."""
    return [cover_line(cover, subscription.currency) for cover in subscription.covers if cover.waiting]


def one_off_line(charge: OneOff) -> Line:
    return Line(Kind.ONE_OFF, charge.description, charge.amount, basis={"id": charge.public_id})


def one_off_lines(subscription: Subscription) -> list[Line]:
    """Returns the lines for the one-off charges that are waiting for the subscription's next invoice."""
    return [one_off_line(each) for each in _WAITING_ONE_OFFS.objects(subscription=subscription.pk)]


def _describe_charge(charge: Charge, currency: str) -> str:
    """Returns the arithmetic of a usage line, in words."""
    tariff = charge.rate.tariff_for(charge.dimension)
    words = show_cost(tariff, charge.quantity, currency)
    seconds, whole = charge.rate.share
    if seconds != whole:
        words += f", for {_describe_share(seconds, whole)}"
    if charge.rate.flat_paid and tariff != charge.rate.tariff:
        words += ", with flat fees charged once a period"
    if charge.uncapped is not None:
        words += f" = {money(charge.uncapped, currency)}, held to the spend cap"
    return words


def usage_lines(charges: Iterable[Charge], currency: str, period: Period) -> list[Line]:
    return [
        Line(
            Kind.USAGE,
            charge.rate.label_for(charge.dimension),
            charge.amount,
            charge.quantity,
            _describe_charge(charge, currency),
            period.start,
            period.end,
            charge.rate.price_id,
            charge.rate.meter_id,
            msgspec.to_builtins(charge),
        )
        for charge in charges
    ]
