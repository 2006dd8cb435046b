"""Putting right each bill of a subscription that voided events were in."""

from dataclasses import dataclass
from datetime import datetime

from billing.bill import Bill, Kind
from billing.invoicing.corrections import correction_of, reason_for
from billing.invoicing.invoices import UNPAID, replace_invoice, still_carried
from billing.invoicing.numbering import lock_numbering
from billing.invoicing.periods import period_of
from billing.invoicing.quotes import (
    charges_on,
    live_invoice,
    project,
    quote_usage_so_far,
    requote,
    with_usage,
)
from billing.invoicing.thresholds import as_deducted
from billing.models import Invoice, Refund, Repayment
from billing.notices.announcements import announce
from billing.payments.collection import collect_again
from billing.payments.refunds import send_back
from billing.payments.surplus import credit, lower_thresholds
from catalog.currencies import money
from catalog.models import Meter
from subscriptions.models import Period, Subscription
from subscriptions.states import note
from subscriptions.webhooks.models import EventType
from usage.limits import rearm_alerts
from usage.models import Segment, Voiding
from usage.periods import amount_ahead, note_voiding, period_usage
from usage.totals import Stretch


@dataclass(frozen=True)
class Effect:
    """On one bill."""

    subscription: Subscription
    # Before tax. Negative where the customer pays less.
    change: int
    what: str
    invoice: Invoice | None = None


def _not_yet_invoiced(subscription: Subscription, now: datetime) -> int:
    """What its open periods, and the usage that waits to reissue an invoice, add to its bills before tax."""
    if (projection := project(subscription, now)) is None:
        return 0
    amount, period = amount_ahead(subscription), subscription.period
    growing = list(subscription.periods.filter(rebillable=True, state=Period.State.CLOSED))
    if period.state == Period.State.OPEN:
        amount += projection.bill.subtotal
    for each in [*growing, period] if period.state == Period.State.HELD else growing:
        if invoice := live_invoice(each):
            amount += requote(subscription, invoice, each).bill.subtotal - invoice.subtotal
    return amount


def _periods_to_price(subscription: Subscription, stretches: list[Stretch]) -> list[Period]:
    """The invoiced ones that have the events, and those whose level they had set."""
    theirs = Segment.objects.filter(subscription=subscription, pk__in=[each.segment_id for each in stretches])
    period_ids = set(theirs.values_list("period", flat=True))
    periods = list(subscription.periods.filter(rates__isnull=False).order_by("number"))
    if not Meter.objects.filter(pk__in=[each.meter_id for each in stretches], carries_over=True).exists():
        return [period for period in periods if period.pk in period_ids]

    def level_has_moved(period: Period) -> bool:
        if (invoice := live_invoice(period)) is None:
            return False
        billed = {charge.rate.price_id: charge.quantity for charge in charges_on(invoice.bill)}
        levels = [
            each
            for each in period_usage(subscription, period, as_sealed=True).charges
            if each.rate.carries_over
        ]
        # One that was counted again without a reissue may stand at another level than its invoice shows.
        recounted = period.counts[-1]["step"] > (invoice.step or 0) if levels else False
        return recounted or any(each.quantity != billed.get(each.rate.price_id) for each in levels)

    return [period for period in periods if period.pk in period_ids or level_has_moved(period)]


class Correction:
    """Of one subscription's bills. The caller holds its lock."""

    def __init__(self, subscription: Subscription, voiding: Voiding) -> None:
        self.subscription, self.voiding, self.now = subscription, voiding, voiding.at
        self.before = _not_yet_invoiced(subscription, self.now)
        self.effects: list[Effect] = []
        # Each with the status of the invoice that it replaces.
        self.reissued: list[tuple[Invoice, str]] = []

    def _credit(self, invoice: Invoice, repriced: Bill) -> None:
        if (repayment := correction_of(invoice, repriced, self.voiding)) is None:
            self.effects.append(Effect(self.subscription, 0, "Paid, and nothing goes back", invoice))
            return
        self._give_back(repayment, self.now)
        how = "is refunded" if self.voiding.refund else "goes to the customer's credits"
        what = f"Paid: {money(repayment.amount, invoice.currency)} with tax {how}"
        self.effects.append(Effect(self.subscription, repayment.tax_amount - repayment.amount, what, invoice))

    def _give_back(self, repayment: Repayment, now: datetime) -> None:
        repayment.voiding = self.voiding
        if self.voiding.refund:
            send_back(self.subscription, repayment, Refund.Reason.REQUESTED_BY_CUSTOMER, now)
        else:
            credit(repayment, now)

    def _lower_thresholds(self, period: Period, owed: int) -> None:
        reason = reason_for(self.voiding)
        for invoice, net in lower_thresholds(
            self.subscription, period, owed, self.now, reason, self._give_back
        ):
            self.effects.append(Effect(self.subscription, -net, "Invoiced early: it is lowered", invoice))

    def _price_last_again(self) -> None:
        """A period with threshold invoices and no other: it is open, or was forgone."""
        period = self.subscription.period
        if period.has_thresholds and period.rates is None:
            quote = quote_usage_so_far(self.subscription)
            period.threshold_mark = min(period.threshold_mark, quote.usage.amount)
            period.save(update_fields=["threshold_mark"])
            self._lower_thresholds(period, quote.bill.listed)

    def _price_again(self, period: Period) -> None:
        subscription = self.subscription
        invoice = period.invoices.exclude(kind__in=Invoice.FEES_ONLY).latest("pk")
        period, status = period_of(subscription, invoice), invoice.status
        usage = period_usage(subscription, period, as_sealed=True)
        bill = as_deducted(with_usage(invoice.bill, usage.charges, period))
        void, settled = status == Invoice.Status.VOID, status not in UNPAID and not still_carried(invoice)
        note_voiding(
            period, usage, self.voiding, "NO_INVOICE" if void else "SETTLED" if settled else "REISSUED"
        )
        self._lower_thresholds(period, -bill.amount_of(Kind.INVOICED))
        if void:
            return
        if settled:
            self._credit(invoice, bill)
            return
        new = replace_invoice(subscription, invoice, period, bill, usage.segment_ids, self.now)
        self.reissued.append((new, status))
        what = f"Unpaid: it is reissued for {money(new.total, new.currency)}"
        self.effects.append(Effect(subscription, new.subtotal - invoice.subtotal, what, invoice))

    def make(self, stretches: list[Stretch]) -> list[Effect]:
        """Once the totals have been made anew."""
        subscription, voiding = self.subscription, self.voiding
        self._price_last_again()
        for period in _periods_to_price(subscription, stretches):
            lock_numbering(subscription.store_id)
            self._price_again(period)
        if change := _not_yet_invoiced(subscription, self.now) - self.before:
            self.effects.append(Effect(subscription, change, "Not invoiced yet: they drop out"))
        total = sum(effect.change for effect in self.effects)
        note(
            subscription,
            self.now,
            f"Events voided, for {money(total, subscription.currency)} before tax: {voiding.reason}",
        )
        told = {"id": voiding.public_id, "reason": voiding.reason, "amountChange": total}
        announce(EventType.SUBSCRIPTION_USAGE_VOIDED, subscription, self.now, voiding=told)
        for invoice, status in self.reissued:
            collect_again(subscription, invoice, status, self.now)
        rearm_alerts(subscription, self.now)
        return self.effects
