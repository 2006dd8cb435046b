"""Composes the emails that billing sends to customers.

Each `send_` function only adds the email to the outbox, in the caller's transaction.
`billing.notices.email_delivery` delivers it later.
"""

from collections.abc import Sequence
from datetime import datetime
from typing import Any

from billing.models import Attempt, CreditNote, Invoice, Refund
from billing.notices.links import confirm_url, pay_url, sign_in_url
from billing.notices.statement import (
    bill_tables,
    credit_note_purpose,
    format_day,
    format_invoice_period,
    remainder_remarks,
    tax_remarks,
)
from catalog.currencies import money
from subscriptions.email_content import Button
from subscriptions.models import Customer, Subscription
from subscriptions.outbox import queue_email


def _claim_unsent_credit_notes(invoice: Invoice) -> list[CreditNote]:
    """Returns the unsent credit notes of the invoice's subscription, and marks them as sent.

    The caller must attach them to an email. Their rows are locked, so no two emails take the same one.
    """
    waiting = CreditNote.objects.filter(invoice__subscription=invoice.subscription_id, mail_at__isnull=False)
    if notes := list(waiting.select_for_update(no_key=True, of=["self"]).order_by("number")):
        CreditNote.objects.filter(pk__in=[note.pk for note in notes]).update(mail_at=None)
    return notes


def _queue_about_invoice(
    invoice: Invoice,
    subject: str,
    paragraphs: Sequence[str],
    now: datetime,
    *,
    attach_credit_notes: bool = True,
    **more: Any,
) -> None:
    """Queues an email to an invoice's buyer, with the subscription's unsent credit notes attached.

    The customer's `invoice_emails` get copies, unless the buyer's email is unverified. Turning
    `attach_credit_notes` off saves the query for credit notes. `more` is passed to `queue_email`.
    """
    notes = _claim_unsent_credit_notes(invoice) if attach_credit_notes else []
    customer = invoice.customer
    copies: Sequence[str] = ()
    if customer.invoice_emails and not invoice.subscription.unproved:
        copies = customer.invoice_emails
    queue_email(
        invoice.store,
        invoice.buyer.email,
        subject,
        [*paragraphs, *(f"Credit note {note} is attached." for note in notes)],
        now,
        about=customer,
        credit_notes=[note.public_id for note in notes],
        copies=copies,
        **more,
    )


def _queue_with_invoice(
    invoice: Invoice, subject: str, paragraphs: Sequence[str], button: str, now: datetime
) -> None:
    """Queues an email that shows the invoice, attaches its PDF, and has a button that opens its page."""
    about = f"Invoice {invoice}, for {format_invoice_period(invoice)}."
    if invoice.replaces:
        about += f" It replaces invoice {invoice.replaces}, which is void."
    # Only a reissue or a change comes with a credit note: for the old invoice, or for unused time.
    is_change = invoice.kind in (*Invoice.PLAN_CHANGE_KINDS, Invoice.Kind.ITEM_CHANGE)
    _queue_about_invoice(
        invoice,
        subject,
        [*paragraphs, about, *tax_remarks(invoice)],
        now,
        attach_credit_notes=bool(invoice.replaces) or is_change,
        button=Button(button, pay_url(invoice)),
        attachment=invoice.public_id,
        **bill_tables(invoice),
    )


def send_receipt(invoice: Invoice, now: datetime) -> None:
    paid = f"Thank you. We have received your payment of {money(invoice.amount_paid, invoice.currency)}."
    first = paid if invoice.amount_due else "Your credits have paid this invoice in full."
    paragraphs = [first, *remainder_remarks(invoice)]
    _queue_with_invoice(
        invoice, f"Your invoice {invoice} from {invoice.store}", paragraphs, "View invoice", now
    )


def send_request_to_pay(invoice: Invoice, now: datetime) -> None:
    """Sends an invoice that is to be paid by transfer, with its due date and the instructions."""
    assert invoice.pay_by
    paragraphs = [
        f"Please transfer {money(invoice.amount_due, invoice.currency)} by {format_day(invoice.pay_by, invoice.zone)}, "
        f"quoting {invoice}.",
        *filter(None, [invoice.transfer_instructions]),
    ]
    _queue_with_invoice(
        invoice, f"Invoice {invoice} from {invoice.store} is due", paragraphs, "View invoice", now
    )


def send_reminder(invoice: Invoice, now: datetime) -> None:
    """Reminds the buyer of an overdue invoice that is to be paid by transfer."""
    assert invoice.pay_by
    paragraphs = [
        f"We have not received the {money(invoice.amount_due, invoice.currency)} that was due on "
        f"{format_day(invoice.pay_by, invoice.zone)}. Please transfer it, quoting {invoice}.",
        *filter(None, [invoice.transfer_instructions]),
        "If you have just paid, you need do nothing.",
    ]
    subject = f"Reminder: invoice {invoice} from {invoice.store} is overdue"
    _queue_with_invoice(invoice, subject, paragraphs, "View invoice", now)


def send_credit_note(note: CreditNote, now: datetime) -> None:
    """Sends a credit note in an email of its own, when no email about its cause has carried it."""
    invoice = note.invoice
    _queue_about_invoice(
        invoice, f"Credit note {note} from {invoice.store}", [credit_note_purpose(note)], now
    )


def send_payment_failed(invoice: Invoice, attempt: Attempt, now: datetime) -> None:
    """Tells the buyer that a payment failed, and when it will be retried."""
    paragraphs = [f"We could not collect {money(invoice.amount_due, invoice.currency)}. {attempt.message}"]
    if attempt.code == "authentication_required":
        paragraphs.append("Your bank wants you to confirm this payment. You can do that with the link below.")
    if invoice.retry_at:
        paragraphs.append(
            f"We will try again on {format_day(invoice.retry_at, invoice.zone)}. You can also pay now, with any card."
        )
    _queue_with_invoice(
        invoice, f"Your payment to {invoice.store} failed", paragraphs, "Pay this invoice", now
    )


def send_change_undone(subscription: Subscription, invoice: Invoice, attempt: Attempt, now: datetime) -> None:
    """Tells the buyer that their change of plan was undone, because its invoice could not be collected."""
    due = money(invoice.amount_due, invoice.currency)
    paragraphs = [
        f"We could not collect {due} for your change of plan. {attempt.message}",
        f"Invoice {invoice} is void, and your subscription to {subscription.product} goes on as it was before.",
    ]
    subject = f"Your change of plan at {invoice.store} has been undone"
    _queue_about_invoice(invoice, subject, paragraphs, now)


def send_cancellation(subscription: Subscription, why: str, now: datetime) -> None:
    subject = f"Your {subscription.product} subscription has been cancelled"
    paragraphs = [
        f"Your subscription to {subscription.product} ended on {format_day(now, subscription.timezone)}: {why}."
    ]
    queue_email(
        subscription.store, subscription.buyer.email, subject, paragraphs, now, about=subscription.customer
    )


def send_refund(refund: Refund, now: datetime) -> None:
    invoice = refund.invoice
    amount = money(refund.amount + refund.credit_amount, invoice.currency)
    paragraphs = [f"We have refunded {amount} of invoice {invoice}, under credit note {refund.credit_note}."]
    if refund.credit_amount:
        paragraphs.append(f"{money(refund.credit_amount, invoice.currency)} of it goes back to your credits.")
    _queue_about_invoice(invoice, f"Your refund from {invoice.store}", paragraphs, now)


def send_correction(credit_note: CreditNote, now: datetime) -> None:
    """Tells the buyer of account credit for voided events, or for a threshold invoice's surplus."""
    invoice = credit_note.invoice
    if credit_note.reason == CreditNote.Reason.SURPLUS:
        cause = f"Invoice {invoice} billed more than its period has come to."
    else:
        cause = f"Invoice {invoice} included usage that should not have been billed."
    paragraphs = [
        cause,
        f"{money(credit_note.amount, invoice.currency)} goes back to your credits, under credit note {credit_note}.",
    ]
    subject = f"We have corrected your invoice from {invoice.store}"
    _queue_about_invoice(invoice, subject, paragraphs, now)


def send_refund_failed(refund: Refund, now: datetime) -> None:
    """Tells the buyer that a refund has failed after it was completed, and so after they were told of it."""
    invoice = refund.invoice
    paragraphs = [
        f"Your bank did not take our refund of {money(refund.amount, invoice.currency)} for invoice {invoice}.",
        "The money has come back to us. Please get in touch if it does not reach you another way.",
    ]
    _queue_about_invoice(invoice, f"Your refund from {invoice.store} failed", paragraphs, now)


def send_request_to_confirm(subscription: Subscription, now: datetime) -> None:
    """Asks a customer to confirm a subscription that an unverified buyer started with their email."""
    store, customer = subscription.store, subscription.customer
    paragraphs = [
        f"Someone has subscribed to {subscription.product} with this email address, and a card of their own.",
        "If it was you, confirm it, and it can share your credits and your default card.",
        "If it was not, you need do nothing. It costs you nothing, and they can see nothing of yours.",
    ]
    button = Button("Confirm the subscription", confirm_url(subscription))
    queue_email(
        store,
        customer.email,
        f"Confirm your subscription at {store}",
        paragraphs,
        now,
        button=button,
        about=customer,
    )


def send_sign_in_link(customer: Customer, now: datetime) -> None:
    paragraphs = [
        f"This link opens the billing page of {customer} for the next hour.",
        "If you did not ask for it, you can ignore this email.",
    ]
    button = Button("Open your billing page", sign_in_url(customer))
    queue_email(
        customer.store,
        customer.email,
        f"Sign in to {customer.store}",
        paragraphs,
        now,
        button=button,
        about=customer,
    )
