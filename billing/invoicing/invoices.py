"""Issues, voids and reissues invoices.

The caller holds the subscription's lock, and is responsible for collecting each invoice that is issued.
"""

from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import Any

import msgspec

from billing.bill import Bill, Kind, Line, line_revenues, tax_on
from billing.invoicing import ledger
from billing.invoicing.credit_notes import drop_allocations, issue_voiding_credit_note
from billing.invoicing.numbering import next_invoice_number
from billing.models import CreditAllocation, CreditNote, Invoice, InvoiceLine, OneOff
from catalog.currencies import money
from catalog.foundation.database.prepared_saves import insert_all
from catalog.foundation.database.sequence_numbers import NextSequenceNumber
from catalog.foundation.refusals import WrongState
from catalog.stores.models import Store
from subscriptions.models import Period, Subscription
from subscriptions.parties import Buyer, Seller
from subscriptions.states import add_to_timeline

# In minor units. An invoice with a larger total is over the limit: it gets the status HELD, and waits for an
# operator.
LARGEST_CHARGE = 99_999_999
UNPAID_STATUSES = (Invoice.Status.OPEN, Invoice.Status.HELD, Invoice.Status.UNCOLLECTIBLE)
# The fields that a replacement copies from the invoice that it replaces: its place in the retry schedule, and
# the state to restore if its plan change is never paid for.
KEPT_IN_A_REISSUE = (
    "dunned",
    "blocks",
    "failures",
    "first_failed_at",
    "retry_at",
    "collect_at",
    "before_fields",
)


class PaymentInFlight(WrongState):
    """Refuses an action that would change what is owed while a payment may still succeed."""

    def __init__(self) -> None:
        super().__init__(
            "a payment is in progress or its outcome is not known yet; try again once it has settled"
        )


def has_payment_in_flight(invoice: Invoice) -> bool:
    """Returns whether the invoice has a payment attempt whose outcome is not known yet."""
    return invoice.attempts.filter(check_at__isnull=False).exists()


def next_reminder(store: Store, pay_by: datetime, after: datetime) -> datetime | None:
    """Returns the first of the store's overdue reminders after `after`, or None if none is left."""
    for days in store.reminder_days:
        remind_at = pay_by + timedelta(days=days)
        if remind_at > after:
            return remind_at
    return None


def _product_of(
    line: Line, subscription: Subscription, kind: str, before: dict[str, Any] | None, replaces: Invoice | None
) -> int | None:
    """Returns the id of the product that reports should attribute the line's revenue to.

    A line with a price gets None, because the price names its product. A reissue follows the invoice that it
    replaces. Otherwise, when the plan changes, the base fee belongs to the new product, since it is billed in
    advance, and the other lines belong to the old one.
    """
    if line.price_id:
        return None
    if replaces and (earlier := replaces.lines.filter(price=None, kind=line.kind).first()):
        return earlier.product_id
    if line.kind != Kind.FEE:
        return int(before["offer"]["product_id"]) if before else subscription.product_id
    renews = kind == Invoice.Kind.RENEWAL and not subscription.in_final_period
    offer = subscription.offer_at_period_end if renews else None
    return offer.product_id if offer else subscription.product_id


def issue_invoice(
    subscription: Subscription,
    period: Period,
    kind: str,
    bill: Bill,
    now: datetime,
    *,
    segment_ids: Sequence[int] = (),
    use_credit: bool = True,
    replaces: Invoice | None = None,
    moved_credit: ledger.Draws | None = None,
    unused_time: CreditAllocation | None = None,
    buyer: Buyer | None = None,
    before: dict[str, Any] | None = None,
) -> Invoice:
    """Numbers and saves an invoice for the bill, adds any carried amount, and applies account credit.

    The unused time that a plan change frees pays first, and the customer's account credit next. An invoice
    that is over the limit uses neither. The caller saves the subscription, whose count of coupon periods may
    have gone up.

    - `segment_ids`: the segments of usage that the bill covers.
    - `replaces`: the voided invoice that this one reissues.
    - `moved_credit`: the credit that the replaced invoice had used. It can pay this one even if it has since
      expired or been revoked.
    - `unused_time`: the allocation for a plan change's unused time, which is saved here.
    - `buyer`: who to print as the buyer, if not the subscription's present one.
    - `before`: for a plan change, the `StateBeforeChange` to restore if the invoice is never paid.
    """
    store = subscription.store
    carried = ledger.carried_balance(subscription)
    total = bill.total + carried
    over_limit = total > LARGEST_CHARGE
    applied = min(total, unused_time.amount) if unused_time and not over_limit else 0
    draws = {}
    if total > applied and use_credit and not over_limit:
        period_end = period.end if kind == Invoice.Kind.RENEWAL else None
        usable = ledger.usable_credit(
            subscription.customer_id,
            subscription.currency,
            now,
            moved_credit,
            period_end=period_end,
            paying=subscription,
        )
        draws = ledger.draw_from_grants(usable, total - applied)

    products = [_product_of(line, subscription, kind, before, replaces) for line in bill.lines]
    invoice = Invoice(
        store=store,
        customer=subscription.customer,
        subscription=subscription,
        period=period,
        kind=kind,
        replaces=replaces,
        issued_at=now,
        period_start=replaces.period_start if replaces else period.start,
        period_end=replaces.period_end if replaces else period.end,
        seller_fields=msgspec.to_builtins(
            Seller(store.name, store.support_email, store.address, store.tax_id, store.country)
        ),
        buyer_fields=msgspec.to_builtins(buyer or subscription.buyer),
        before_fields=before,
        terms_fields=msgspec.to_builtins(bill.terms),
        segment_ids=list(segment_ids),
        currency=subscription.currency,
        subtotal=bill.subtotal,
        tax_amount=bill.tax_amount,
        carried_amount=carried,
        total=total,
        credit_applied=applied + sum(draws.values()),
        status=Invoice.Status.HELD if over_limit else Invoice.Status.OPEN,
    )
    if subscription.by_transfer:
        invoice.pay_by = now + timedelta(days=subscription.days_to_pay)
        invoice.remind_at = next_reminder(store, invoice.pay_by, now)
        invoice.transfer_instructions = store.transfer_instructions
    # A discounted invoice uses up one of the coupon's periods, unless it is a reissue or of one of these
    # kinds. A plan change decides that for itself.
    uncounted_kinds = (*Invoice.PLAN_CHANGE_KINDS, Invoice.Kind.ITEM_CHANGE, Invoice.Kind.THRESHOLD)
    if replaces:
        for field in KEPT_IN_A_REISSUE:
            setattr(invoice, field, getattr(replaces, field))
    elif bill.amount_of(Kind.DISCOUNT) and kind not in uncounted_kinds:
        subscription.coupon_periods_used += 1
    lines = [
        InvoiceLine(net=net, product_id=product_id, **msgspec.structs.asdict(line))
        for line, net, product_id in zip(bill.lines, line_revenues(bill), products, strict=True)
    ]
    # Drawing a number locks the store's counter until commit, so it is done as late as possible.
    invoice.number, invoice.prefix = next_invoice_number(store.pk)
    invoice.save()
    for row in lines:
        row.invoice_id = invoice.pk
    insert_all(lines)
    one_offs = [line.basis["id"] for line in bill.lines if line.kind == Kind.ONE_OFF and line.basis]
    if one_offs:
        OneOff.objects.filter(public_id__in=one_offs).update(status=OneOff.Status.INVOICED, invoice=invoice)

    ledger.post_invoice(invoice, draws, now)
    if unused_time:
        unused_time.pays, unused_time.applied = invoice, applied
        unused_time.save()
    # If the lines add up to less than 0, the surplus becomes account credit, with its tax. That happens only
    # when an old invoice, from before there were dated terms, is reissued.
    surplus = bill.amount_of(Kind.TO_BALANCE)
    if replaces:
        surplus -= replaces.bill.amount_of(Kind.TO_BALANCE)
    if surplus > 0:
        amount = surplus + tax_on(surplus, bill.terms.tax_rate)
        ledger.grant_credit(
            subscription.customer, amount, invoice.currency, now, note="Unused time", invoice=invoice
        )
    add_to_timeline(subscription, now, f"Invoice {invoice} issued for {money(total, invoice.currency)}")
    return invoice


def is_voidable_carried_renewal(invoice: Invoice) -> bool:
    """Returns whether the invoice is a carried renewal that can still be voided or reissued.

    A renewal that was too small to charge can be, until something follows from it: a later invoice, a refund
    or credit against it, or the subscription's cancellation.
    """
    return (
        invoice.status == Invoice.Status.CARRIED
        and invoice.kind == Invoice.Kind.RENEWAL
        and invoice.subscription.cancelled_at is None
        and not invoice.subscription.invoices.filter(pk__gt=invoice.pk).exists()
        and not invoice.repayments.exists()
    )


def _mark_void(invoice: Invoice, now: datetime) -> ledger.Draws:
    """Marks the invoice void and reverses its ledger entries. Returns the account credit that it had used."""
    if invoice.status not in UNPAID_STATUSES and not is_voidable_carried_renewal(invoice):
        raise WrongState(f"invoice {invoice} is {invoice.status}, so it cannot be voided or reissued")
    if has_payment_in_flight(invoice):
        raise PaymentInFlight
    if invoice.status == Invoice.Status.CARRIED:
        ledger.carry_invoice(invoice, now, -invoice.amount_due)
    invoice.status = Invoice.Status.VOID
    Invoice.objects.filter(pk=invoice.pk).update(
        status=invoice.status,
        retry_at=None,
        collect_at=None,
        remind_at=None,
        voided_step=NextSequenceNumber(),
    )
    return ledger.reverse_invoice(invoice, now)


def void_invoice(subscription: Subscription, invoice: Invoice, now: datetime) -> None:
    """Voids an unpaid invoice with a credit note, and releases any unused time reserved to pay it."""
    # The customer was never sent an over-limit or carried invoice, so its credit note is not mailed either.
    sent = invoice.payable
    _mark_void(invoice, now)
    drop_allocations(CreditAllocation.objects.filter(pays=invoice))
    credit_note = issue_voiding_credit_note(invoice, CreditNote.Reason.VOID, invoice.total, now, mailed=sent)
    add_to_timeline(subscription, now, f"Invoice {invoice} voided by credit note {credit_note}")


def replace_invoice(
    subscription: Subscription,
    old: Invoice,
    period: Period,
    bill: Bill,
    segment_ids: Sequence[int],
    now: datetime,
    *,
    readdressed: bool = False,
) -> Invoice:
    """Reissues an invoice: voids `old` with a credit note, and returns a new invoice for `bill`.

    The account credit that it used and its place in the retry schedule move to the new invoice. An address
    and its tax belong together, so the old address and tax id are kept. Pass `readdressed` if `bill` has been
    taxed for the buyer's present address.
    """
    sent = old.payable
    moved, buyer = _mark_void(old, now), subscription.buyer
    if not readdressed:
        buyer = msgspec.structs.replace(buyer, address=old.buyer.address, tax_id=old.buyer.tax_id)
    is_plan_change = old.kind in Invoice.PLAN_CHANGE_KINDS
    unused_time = None
    if is_plan_change:
        unused_time = CreditAllocation.objects.filter(pays=old, state=CreditAllocation.State.RESERVED).first()
    new = issue_invoice(
        subscription,
        period,
        old.kind,
        bill,
        now,
        segment_ids=segment_ids,
        replaces=old,
        moved_credit=moved,
        unused_time=unused_time,
        buyer=buyer,
    )
    if is_plan_change and not unused_time:
        CreditAllocation.objects.filter(pays=old).update(pays=new)
    credit_note = issue_voiding_credit_note(old, CreditNote.Reason.REISSUE, old.total, now, mailed=sent)
    add_to_timeline(
        subscription, now, f"Invoice {old} voided by credit note {credit_note}, and replaced by {new}"
    )
    return new
