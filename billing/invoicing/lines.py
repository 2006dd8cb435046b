"""Invoice lines for fees and usage, each with the facts that it rests on."""

from collections.abc import Iterable
from datetime import datetime, timedelta
from decimal import Decimal
from fractions import Fraction

import msgspec
from msgspec import Struct

from billing.bill import Kind, Line
from billing.models import OneOff
from catalog.arithmetic import show_cost
from catalog.currencies import money
from catalog.foundation.prepared import Prepared, given
from catalog.pricing import Model, Rounding, Tariff, cost, rounded
from subscriptions.covers import Cover
from subscriptions.cycles import Cycle
from subscriptions.models import Period, Subscription
from subscriptions.offers import Offer, base_tariff
from usage.rating import Charge

Bounds = tuple[datetime, datetime]

UNITS = {"days": 86_400, "hours": 3600, "minutes": 60, "seconds": 1}

_WAITING = Prepared(
    lambda: OneOff.objects.filter(subscription=given("subscription"), status=OneOff.Status.WAITING).order_by(
        "pk"
    )
)


class Fee(Struct, frozen=True):
    """A fixed price for a whole cycle, or for `seconds` out of `cycle_seconds`."""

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
    """The credit for the part of a paid fee that is still to run. It is never more than what we kept of it."""

    paid: int
    refunded: int
    seconds: int
    paid_seconds: int

    @property
    def amount(self) -> int:
        return max(0, min(self.paid * self.seconds // self.paid_seconds, self.paid - self.refunded))


def seconds_in(bounds: Bounds) -> int:
    return (bounds[1] - bounds[0]) // timedelta(seconds=1)


def _share(seconds: int, whole: int) -> str:
    """In the largest unit that keeps it exact."""
    unit, size = next((unit, size) for unit, size in UNITS.items() if seconds % size == whole % size == 0)
    return f"{seconds // size:,} of {whole // size:,} {unit}"


def fee_line(
    description: str, fee: Fee, currency: str, bounds: Bounds | None, price_id: int | None = None
) -> Line:
    tariff, quantity = fee.tariff, Decimal(fee.quantity)
    simple = tariff.model in (Model.FLAT, Model.PER_UNIT) and fee.quantity == 1 and not tariff.included_units
    detail = "" if simple else show_cost(tariff, quantity, currency)
    if fee.seconds != fee.cycle_seconds:
        share = _share(fee.seconds, fee.cycle_seconds)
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
    detail = f"{money(unused.paid, currency)} for {_share(unused.seconds, unused.paid_seconds)}"
    if unused.refunded:
        detail += f", with {money(unused.refunded, currency)} already refunded"
    label, basis = f"Unused time on {description}", msgspec.to_builtins(unused)
    return Line(Kind.UNUSED_TIME, label, -unused.amount, Decimal(1), detail, *bounds, basis=basis)


def _fee_for(tariff: Tariff, quantity: int, bounds: Bounds | None, term: Cycle | None) -> Fee:
    """A first term that the calendar makes short costs its share."""
    if (
        bounds
        and term
        and term.zone
        and (seconds := seconds_in(bounds)) < (whole := term.seconds_around(bounds[0]))
    ):
        return Fee(tariff, quantity, seconds, whole, Rounding.HALF_UP)
    return Fee(tariff, quantity)


def offer_line(offer: Offer, bounds: Bounds | None, term: Cycle | None = None) -> Line:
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
    lines = []
    for item in subscription.read_items():
        if tariff := item.tariff:
            tariff = tariff if item.price_id or base_amount is None else base_tariff(base_amount)
            fee = _fee_for(tariff, item.quantity, bounds, term)
            lines.append(fee_line(item.description, fee, subscription.currency, bounds, item.price_id))
    return lines


def cover_line(cover: Cover, currency: str) -> Line:
    bounds = cover.start, cover.end
    fee = Fee(Tariff(Model.FLAT, Decimal(cover.level)), 1, seconds_in(bounds), cover.term_seconds)
    line = fee_line(cover.description, fee, currency, bounds, cover.price_id)
    return msgspec.structs.replace(line, basis={**(line.basis or {}), "id": cover.id})


def waiting_cover_lines(subscription: Subscription) -> list[Line]:
    """Of the changes of items that wait for its next renewal."""
    return [cover_line(cover, subscription.currency) for cover in subscription.covers if cover.waiting]


def one_off_line(charge: OneOff) -> Line:
    return Line(Kind.ONE_OFF, charge.description, charge.amount, basis={"id": charge.public_id})


def one_off_lines(subscription: Subscription) -> list[Line]:
    """Of the charges that wait for its next invoice."""
    return [one_off_line(each) for each in _WAITING.objects(subscription=subscription.pk)]


def _arithmetic(charge: Charge, currency: str) -> str:
    tariff = charge.rate.tariff_for(charge.dimension)
    words = show_cost(tariff, charge.quantity, currency)
    if (share := charge.rate.share)[0] != share[1]:
        words += f", for {_share(*share)}"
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
            _arithmetic(charge, currency),
            period.start,
            period.end,
            charge.rate.price_id,
            charge.rate.meter_id,
            msgspec.to_builtins(charge),
        )
        for charge in charges
    ]
