"""Issuing and voiding invoices. The caller holds the subscription's lock, and sees to collection."""

from collections.abc import Sequence
from datetime import datetime, timedelta
from fractions import Fraction

import msgspec
from django.db import connection

from billing.bill import Bill, Kind, tax_on
from billing.invoicing import ledger
from billing.models import CreditNote, Invoice, InvoiceLine
from catalog.currencies import money
from catalog.foundation.refusals import WrongState
from catalog.pricing import round_half_up
from subscriptions.models import Period, Subscription
from subscriptions.parties import Seller
from subscriptions.states import note

LARGEST_CHARGE = 99_999_999
UNPAID = (Invoice.Status.OPEN, Invoice.Status.HELD, Invoice.Status.UNCOLLECTIBLE)

_NEXT_NUMBER = """
    INSERT INTO billing_numbering AS numbering (store_id, series, last) VALUES (%s, %s, 1)
    ON CONFLICT (store_id, series) DO UPDATE SET last = numbering.last + 1 RETURNING last
"""


class PaymentInFlight(WrongState):
    def __init__(self) -> None:
        super().__init__(
            "a payment is in progress or its outcome is not known yet; try again once it has settled"
        )


def _next_number(store_id: int, series: str) -> int:
    """Holds the store's counter until commit. Where both are drawn, the invoice's is locked first."""
    with connection.cursor() as cursor:
        cursor.execute(_NEXT_NUMBER, [store_id, series])
        return int(cursor.fetchone()[0])


def in_flight(invoice: Invoice) -> bool:
    return invoice.attempts.filter(check_at__isnull=False).exists()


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
) -> Invoice:
    store = subscription.store
    carried = ledger.carried_balance(subscription)
    total = bill.total + carried
    held = total > LARGEST_CHARGE
    draws = {}
    if total and use_credit and not held:
        usable = ledger.usable_credit(subscription.customer_id, subscription.currency, now, moved_credit)
        draws = ledger.draw(usable, total)

    invoice = Invoice(
        store=store,
        customer=subscription.customer,
        subscription=subscription,
        period=period,
        kind=kind,
        replaces=replaces,
        issued_at=now,
        period_start=period.start,
        period_end=period.end,
        seller_fields=msgspec.to_builtins(
            Seller(store.name, store.support_email, store.address, store.tax_id)
        ),
        buyer_fields=msgspec.to_builtins(subscription.buyer),
        terms_fields=msgspec.to_builtins(bill.terms),
        segment_ids=list(segment_ids),
        currency=subscription.currency,
        subtotal=bill.subtotal,
        tax_amount=bill.tax_amount,
        carried_amount=carried,
        total=total,
        credit_applied=sum(draws.values()),
        status=Invoice.Status.HELD if held else Invoice.Status.OPEN,
    )
    if subscription.by_transfer:
        invoice.pay_by = now + timedelta(days=subscription.days_to_pay)
        invoice.transfer_instructions = store.transfer_instructions
    if replaces:
        for field in ("dunned", "failures", "first_failed_at", "retry_at", "collect_at"):
            setattr(invoice, field, getattr(replaces, field))
    elif bill.amount_of(Kind.DISCOUNT) and kind in (Invoice.Kind.SIGNUP, Invoice.Kind.RENEWAL):
        subscription.coupon_periods_used += 1
    invoice.number = _next_number(store.pk, "invoice")
    invoice.save()
    InvoiceLine.objects.bulk_create(
        InvoiceLine(invoice=invoice, **msgspec.structs.asdict(line)) for line in bill.lines
    )

    ledger.post_invoice(invoice, draws, now)
    # Credits pay for tax too, so the tax that was paid on the unused time comes back with it.
    surplus = bill.amount_of(Kind.TO_BALANCE) - (replaces.bill.amount_of(Kind.TO_BALANCE) if replaces else 0)
    if surplus > 0:
        amount = surplus + tax_on(surplus, bill.terms.tax_rate)
        ledger.grant_credit(
            subscription.customer, amount, invoice.currency, now, note="Unused time", invoice=invoice
        )
    note(subscription, now, f"Invoice {invoice} issued for {money(total, invoice.currency)}")
    return invoice


def issue_credit_note(invoice: Invoice, reason: CreditNote.Reason, amount: int, now: datetime) -> CreditNote:
    earlier = list(invoice.credit_notes.values_list("amount", "tax_amount"))
    # Tax is shared out over the running sum, so that partial notes add up to exactly the invoice's tax.
    credited = amount + sum(amount for amount, _ in earlier)
    tax = round_half_up(Fraction(invoice.tax_amount * credited, invoice.total or 1)) - sum(
        tax for _, tax in earlier
    )
    return CreditNote.objects.create(
        store_id=invoice.store_id,
        invoice=invoice,
        number=_next_number(invoice.store_id, "credit note"),
        reason=reason,
        amount=amount,
        tax_amount=tax,
        issued_at=now,
    )


def _withdraw(invoice: Invoice, now: datetime) -> ledger.Draws:
    if invoice.status not in UNPAID:
        raise WrongState(f"invoice {invoice} is {invoice.status}, so it cannot be voided or reissued")
    if in_flight(invoice):
        raise PaymentInFlight
    invoice.status = Invoice.Status.VOID
    Invoice.objects.filter(pk=invoice.pk).update(status=invoice.status, retry_at=None, collect_at=None)
    return ledger.reverse_invoice(invoice, now)


def void_invoice(subscription: Subscription, invoice: Invoice, now: datetime) -> None:
    _withdraw(invoice, now)
    credit_note = issue_credit_note(invoice, CreditNote.Reason.VOID, invoice.total, now)
    note(subscription, now, f"Invoice {invoice} voided by credit note {credit_note}")


def replace_invoice(
    subscription: Subscription,
    old: Invoice,
    period: Period,
    bill: Bill,
    segment_ids: Sequence[int],
    now: datetime,
) -> Invoice:
    """Its credits and its place in the dunning schedule move to the new one."""
    moved = _withdraw(old, now)
    new = issue_invoice(
        subscription, period, old.kind, bill, now, segment_ids=segment_ids, replaces=old, moved_credit=moved
    )
    credit_note = issue_credit_note(old, CreditNote.Reason.REISSUE, old.total, now)
    note(subscription, now, f"Invoice {old} voided by credit note {credit_note}, and replaced by {new}")
    return new
