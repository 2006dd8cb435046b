"""Issuing and voiding invoices. The caller holds the subscription's lock, and sees to collection."""

from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import Any

import msgspec

from billing.bill import Bill, Kind, Line, line_revenues, tax_on
from billing.invoicing import ledger
from billing.invoicing.credit_notes import drop_repayments, issue_credit_note
from billing.invoicing.numbering import next_invoice_number
from billing.models import CreditNote, Invoice, InvoiceLine, OneOff, Repayment
from catalog.currencies import money
from catalog.foundation.refusals import WrongState
from catalog.foundation.saving import insert_all
from catalog.foundation.steps import NextStep
from catalog.stores.models import Store
from subscriptions.models import Period, Subscription
from subscriptions.parties import Buyer, Seller
from subscriptions.states import note

LARGEST_CHARGE = 99_999_999
UNPAID = (Invoice.Status.OPEN, Invoice.Status.HELD, Invoice.Status.UNCOLLECTIBLE)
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
    def __init__(self) -> None:
        super().__init__(
            "a payment is in progress or its outcome is not known yet; try again once it has settled"
        )


def in_flight(invoice: Invoice) -> bool:
    return invoice.attempts.filter(check_at__isnull=False).exists()


def next_reminder(store: Store, pay_by: datetime, after: datetime) -> datetime | None:
    return next((at for days in store.reminder_days if (at := pay_by + timedelta(days=days)) > after), None)


def _product_of(
    line: Line, subscription: Subscription, kind: str, before: dict[str, Any] | None, replaces: Invoice | None
) -> int | None:
    """None for a line with a price, which says it. A base fee is for the plan to come, and the rest for the last."""
    if line.price_id:
        return None
    if replaces and (earlier := replaces.lines.filter(price=None, kind=line.kind).first()):
        return earlier.product_id
    if line.kind != Kind.FEE:
        return int(before["offer"]["product_id"]) if before else subscription.product_id
    offer = (
        subscription.offer_due if kind == Invoice.Kind.RENEWAL and not subscription.in_final_period else None
    )
    return (offer or subscription).product_id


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
    unused_time: Repayment | None = None,
    buyer: Buyer | None = None,
    before: dict[str, Any] | None = None,
) -> Invoice:
    """The `unused_time` that a change frees pays for it first, and the customer's credits next."""
    store = subscription.store
    carried = ledger.carried_balance(subscription)
    total = bill.total + carried
    held = total > LARGEST_CHARGE
    applied = min(total, unused_time.amount) if unused_time and not held else 0
    draws = {}
    if total > applied and use_credit and not held:
        period_end = period.end if kind == Invoice.Kind.RENEWAL else None
        usable = ledger.usable_credit(
            subscription.customer_id,
            subscription.currency,
            now,
            moved_credit,
            period_end=period_end,
            paying=subscription,
        )
        draws = ledger.draw(usable, total - applied)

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
        status=Invoice.Status.HELD if held else Invoice.Status.OPEN,
    )
    if subscription.by_transfer:
        invoice.pay_by = now + timedelta(days=subscription.days_to_pay)
        invoice.remind_at = next_reminder(store, invoice.pay_by, now)
        invoice.transfer_instructions = store.transfer_instructions
    if replaces:
        for field in KEPT_IN_A_REISSUE:
            setattr(invoice, field, getattr(replaces, field))
    elif bill.amount_of(Kind.DISCOUNT) and kind not in (
        *Invoice.CHANGES,
        Invoice.Kind.ITEM_CHANGE,
        Invoice.Kind.THRESHOLD,
    ):
        subscription.coupon_periods_used += 1
    lines = [
        InvoiceLine(net=net, product_id=product_id, **msgspec.structs.asdict(line))
        for line, net, product_id in zip(bill.lines, line_revenues(bill), products, strict=True)
    ]
    # The store's other invoices wait from here until we commit.
    invoice.number, invoice.prefix = next_invoice_number(store.pk)
    invoice.save()
    for row in lines:
        row.invoice_id = invoice.pk
    insert_all(lines)
    if one_offs := [line.basis["id"] for line in bill.lines if line.kind == Kind.ONE_OFF and line.basis]:
        OneOff.objects.filter(public_id__in=one_offs).update(status=OneOff.Status.INVOICED, invoice=invoice)

    ledger.post_invoice(invoice, draws, now)
    if unused_time:
        unused_time.pays, unused_time.applied = invoice, applied
        unused_time.save()
    # Only the reissue of an invoice from before terms were dated can have a surplus. Its tax comes back with it.
    surplus = bill.amount_of(Kind.TO_BALANCE) - (replaces.bill.amount_of(Kind.TO_BALANCE) if replaces else 0)
    if surplus > 0:
        amount = surplus + tax_on(surplus, bill.terms.tax_rate)
        ledger.grant_credit(
            subscription.customer, amount, invoice.currency, now, note="Unused time", invoice=invoice
        )
    note(subscription, now, f"Invoice {invoice} issued for {money(total, invoice.currency)}")
    return invoice


def still_carried(invoice: Invoice) -> bool:
    """Whether it is a renewal that was too small to charge, and nothing has followed from it yet."""
    return (
        invoice.status == Invoice.Status.CARRIED
        and invoice.kind == Invoice.Kind.RENEWAL
        and invoice.subscription.cancelled_at is None
        and not invoice.subscription.invoices.filter(pk__gt=invoice.pk).exists()
        and not invoice.repayments.exists()
    )


def _withdraw(invoice: Invoice, now: datetime) -> ledger.Draws:
    if invoice.status not in UNPAID and not still_carried(invoice):
        raise WrongState(f"invoice {invoice} is {invoice.status}, so it cannot be voided or reissued")
    if in_flight(invoice):
        raise PaymentInFlight
    if invoice.status == Invoice.Status.CARRIED:
        ledger.carry_invoice(invoice, now, -invoice.amount_due)
    invoice.status = Invoice.Status.VOID
    Invoice.objects.filter(pk=invoice.pk).update(
        status=invoice.status, retry_at=None, collect_at=None, remind_at=None, voided_step=NextStep()
    )
    return ledger.reverse_invoice(invoice, now)


def void_invoice(subscription: Subscription, invoice: Invoice, now: datetime) -> None:
    sent = invoice.payable  # The customer has not been told of a held or a carried one.
    _withdraw(invoice, now)
    drop_repayments(Repayment.objects.filter(pays=invoice))
    credit_note = issue_credit_note(invoice, CreditNote.Reason.VOID, invoice.total, now, mailed=sent)
    note(subscription, now, f"Invoice {invoice} voided by credit note {credit_note}")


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
    """Its credits and its place in the dunning schedule move to the new one.

    An address and its tax belong together, so the old address stays unless the bill is taxed for today's.
    """
    sent = old.payable
    moved, buyer = _withdraw(old, now), subscription.buyer
    if not readdressed:
        buyer = msgspec.structs.replace(buyer, address=old.buyer.address, tax_id=old.buyer.tax_id)
    changes = old.kind in Invoice.CHANGES
    unused_time = (
        Repayment.objects.filter(pays=old, state=Repayment.State.RESERVED).first() if changes else None
    )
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
    if changes and not unused_time:
        Repayment.objects.filter(pays=old).update(pays=new)
    credit_note = issue_credit_note(old, CreditNote.Reason.REISSUE, old.total, now, mailed=sent)
    note(subscription, now, f"Invoice {old} voided by credit note {credit_note}, and replaced by {new}")
    return new
