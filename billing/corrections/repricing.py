"""Reprices a subscription's bills after some of its events have been voided.

An unpaid invoice is reissued. A paid invoice gets a credit note for the difference, as account credit or as a
refund. Usage that has not been invoiced simply no longer includes the events.
"""

from dataclasses import dataclass
from datetime import datetime

from billing.bill import Bill, Kind
from billing.invoicing.invoices import UNPAID_STATUSES, is_voidable_carried_renewal, replace_invoice
from billing.invoicing.numbering import lock_numbering
from billing.invoicing.periods import period_of
from billing.invoicing.quotes import (
    charges_on,
    live_usage_invoice,
    project_next_invoice,
    quote_usage_so_far,
    requote,
    with_usage,
)
from billing.invoicing.threshold_deductions import with_actual_deduction
from billing.invoicing.voided_event_credits import allocate_correction, credit_note_reason_for
from billing.models import CreditAllocation, Invoice, Refund
from billing.notices.webhooks import publish_webhook
from billing.payments.collection import collect_reissued
from billing.payments.refunds import start_refund
from billing.payments.threshold_surplus import issue_account_credit, lower_threshold_invoices
from catalog.currencies import money
from catalog.models import Meter
from subscriptions.models import Period, Subscription
from subscriptions.states import add_to_timeline
from subscriptions.webhooks.models import EventType
from usage.limits import rearm_alerts
from usage.models import Segment, Voiding
from usage.periods import future_usage_amount, period_usage, record_voiding_run
from usage.totals import TotalsRange


@dataclass(frozen=True)
class BillChange:
    """The change that voiding events makes to one bill."""

    subscription: Subscription
    # The change in minor units, before tax. It is negative if the customer pays less.
    change: int
    # A description for the operator.
    what: str
    # None for usage that has not been invoiced.
    invoice: Invoice | None = None


def _not_yet_invoiced(subscription: Subscription, now: datetime) -> int:
    """Returns the amount before tax that the subscription has accrued and that is not on an invoice yet.

    That is the open period's bill, usage for later periods, and usage that is waiting to reissue an invoice.
    """
    if (projection := project_next_invoice(subscription, now)) is None:
        return 0
    amount, period = future_usage_amount(subscription), subscription.period
    reissuable = list(subscription.periods.filter(rebillable=True, state=Period.State.CLOSED))
    if period.state == Period.State.OPEN:
        amount += projection.bill.subtotal
    elif period.state == Period.State.HELD:
        reissuable.append(period)
    for each in reissuable:
        if invoice := live_usage_invoice(each):
            amount += requote(subscription, invoice, each).bill.subtotal - invoice.subtotal
    return amount


def _periods_to_price(subscription: Subscription, day_ranges: list[TotalsRange]) -> list[Period]:
    """Returns the invoiced periods that the voided events affect, oldest first.

    Those are the periods that contain the events and, for a meter whose level carries over, the periods whose
    level the events had set.
    """
    segments = Segment.objects.filter(
        subscription=subscription, pk__in=[each.segment_id for each in day_ranges]
    )
    period_ids = set(segments.values_list("period", flat=True))
    periods = list(subscription.periods.filter(rates__isnull=False).order_by("number"))
    if not Meter.objects.filter(pk__in=[each.meter_id for each in day_ranges], carries_over=True).exists():
        return [period for period in periods if period.pk in period_ids]

    def level_has_moved(period: Period) -> bool:
        if (invoice := live_usage_invoice(period)) is None:
            return False
        billed = {charge.rate.price_id: charge.quantity for charge in charges_on(invoice.bill)}
        levels = [
            each
            for each in period_usage(subscription, period, as_sealed=True).charges
            if each.rate.carries_over
        ]
        if not levels:
            return False
        # If the period was rated again without a reissue, its invoice may no longer show its last level.
        rated_since_invoice = period.counts[-1]["step"] > (invoice.step or 0)
        return rated_since_invoice or any(each.quantity != billed.get(each.rate.price_id) for each in levels)

    return [period for period in periods if period.pk in period_ids or level_has_moved(period)]


class BillCorrection:
    """The correction of one subscription's bills for one voiding. The caller holds the subscription's lock.

    Create it before the usage totals are recomputed, because it notes the uninvoiced amount at that time.
    Call `correct_bills` afterwards.
    """

    def __init__(self, subscription: Subscription, voiding: Voiding) -> None:
        self.subscription, self.voiding, self.now = subscription, voiding, voiding.at
        # The uninvoiced amount while the totals still include the voided events.
        self.before = _not_yet_invoiced(subscription, self.now)
        self.effects: list[BillChange] = []
        # Each replacement invoice, with the status of the invoice that it replaces.
        self.reissued: list[tuple[Invoice, str]] = []

    def _credit(self, invoice: Invoice, repriced: Bill) -> None:
        """Credits or refunds the amount by which a settled invoice exceeds its repriced bill."""
        if (allocation := allocate_correction(invoice, repriced, self.voiding)) is None:
            self.effects.append(BillChange(self.subscription, 0, "Paid, and nothing goes back", invoice))
            return
        self._refund_or_credit(allocation, self.now)
        how = "is refunded" if self.voiding.refund else "goes to the customer's credits"
        what = f"Paid: {money(allocation.amount, invoice.currency)} with tax {how}"
        self.effects.append(
            BillChange(self.subscription, allocation.tax_amount - allocation.amount, what, invoice)
        )

    def _refund_or_credit(self, allocation: CreditAllocation, now: datetime) -> None:
        allocation.voiding = self.voiding
        if self.voiding.refund:
            start_refund(self.subscription, allocation, Refund.Reason.REQUESTED_BY_CUSTOMER, now)
        else:
            issue_account_credit(allocation, now)

    def _lower_thresholds(self, period: Period, owed: int) -> None:
        reason = credit_note_reason_for(self.voiding)
        for invoice, net in lower_threshold_invoices(
            self.subscription, period, owed, self.now, reason, self._refund_or_credit
        ):
            self.effects.append(BillChange(self.subscription, -net, "Invoiced early: it is lowered", invoice))

    def _reprice_current_thresholds(self) -> None:
        """Lowers the current period's threshold invoices, if it has no other invoice for its usage.

        Such a period is either still open, or had its usage written off by a cancellation.
        """
        period = self.subscription.period
        if period.has_thresholds and period.rates is None:
            quote = quote_usage_so_far(self.subscription)
            period.threshold_mark = min(period.threshold_mark, quote.usage.amount)
            period.save(update_fields=["threshold_mark"])
            self._lower_thresholds(period, quote.bill.listed_total)

    def _reprice_period(self, period: Period) -> None:
        """Reprices an invoiced period at its invoice's own rates, then reissues or credits the invoice."""
        subscription = self.subscription
        invoice = period.invoices.exclude(kind__in=Invoice.MID_PERIOD_KINDS).latest("pk")
        period, status = period_of(subscription, invoice), invoice.status
        usage = period_usage(subscription, period, as_sealed=True)
        bill = with_actual_deduction(with_usage(invoice.bill, usage.charges, period))
        void = status == Invoice.Status.VOID
        settled = status not in UNPAID_STATUSES and not is_voidable_carried_renewal(invoice)
        if void:
            outcome = "NO_INVOICE"
        elif settled:
            outcome = "SETTLED"
        else:
            outcome = "REISSUED"
        record_voiding_run(period, usage, self.voiding, outcome)
        self._lower_thresholds(period, -bill.amount_of(Kind.INVOICED))
        if void:
            return
        if settled:
            self._credit(invoice, bill)
            return
        new = replace_invoice(subscription, invoice, period, bill, usage.segment_ids, self.now)
        self.reissued.append((new, status))
        what = f"Unpaid: it is reissued for {money(new.total, new.currency)}"
        self.effects.append(BillChange(subscription, new.subtotal - invoice.subtotal, what, invoice))

    def correct_bills(self, stretches: list[TotalsRange]) -> list[BillChange]:
        """Corrects each affected bill, and returns the changes. Call it after recomputing the totals."""
        subscription, voiding = self.subscription, self.voiding
        self._reprice_current_thresholds()
        for period in _periods_to_price(subscription, stretches):
            lock_numbering(subscription.store_id)
            self._reprice_period(period)
        if change := _not_yet_invoiced(subscription, self.now) - self.before:
            self.effects.append(BillChange(subscription, change, "Not invoiced yet: they drop out"))
        total = sum(effect.change for effect in self.effects)
        add_to_timeline(
            subscription,
            self.now,
            f"Events voided, for {money(total, subscription.currency)} before tax: {voiding.reason}",
        )
        details = {"id": voiding.public_id, "reason": voiding.reason, "amountChange": total}
        publish_webhook(EventType.SUBSCRIPTION_USAGE_VOIDED, subscription, self.now, voiding=details)
        for invoice, status in self.reissued:
            collect_reissued(subscription, invoice, status, self.now)
        rearm_alerts(subscription, self.now)
        return self.effects
