"""What we write to customers."""

from collections.abc import Sequence
from datetime import datetime

from billing.models import Attempt, CreditNote, Invoice, Refund
from billing.notices.links import confirm_url, pay_url, sign_in_url
from billing.notices.statement import covered, day, odd_units_remarks, tables
from catalog.currencies import money
from subscriptions.models import Customer, Subscription
from subscriptions.outbox import Button, queue_email


def _with_invoice(
    invoice: Invoice, subject: str, paragraphs: Sequence[str], button: str, now: datetime
) -> None:
    about = f"Invoice {invoice}, for {covered(invoice)}."
    if invoice.replaces:
        about += f" It replaces invoice {invoice.replaces}, which is void."
    shown = tables(invoice)
    queue_email(
        invoice.store,
        invoice.buyer.email,
        subject,
        [*paragraphs, about],
        now,
        lines=shown["lines"],
        totals=shown["totals"],
        button=Button(button, pay_url(invoice)),
        attachment=invoice.public_id,
        about=invoice.customer,
    )


def send_receipt(invoice: Invoice, now: datetime) -> None:
    paid = f"Thank you. We have received your payment of {money(invoice.amount_paid, invoice.currency)}."
    first = paid if invoice.amount_due else "Your credits have paid this invoice in full."
    paragraphs = [first, *odd_units_remarks(invoice)]
    _with_invoice(invoice, f"Your invoice {invoice} from {invoice.store}", paragraphs, "View invoice", now)


def send_request_to_pay(invoice: Invoice, now: datetime) -> None:
    assert invoice.pay_by
    paragraphs = [
        f"Please transfer {money(invoice.amount_due, invoice.currency)} by {day(invoice.pay_by, invoice.zone)}, "
        f"quoting {invoice}.",
        *filter(None, [invoice.transfer_instructions]),
    ]
    _with_invoice(invoice, f"Invoice {invoice} from {invoice.store} is due", paragraphs, "View invoice", now)


def send_failure(invoice: Invoice, attempt: Attempt, now: datetime) -> None:
    paragraphs = [f"We could not collect {money(invoice.amount_due, invoice.currency)}. {attempt.message}"]
    if attempt.code == "authentication_required":
        paragraphs.append("Your bank wants you to confirm this payment. You can do that with the link below.")
    if invoice.retry_at:
        paragraphs.append(
            f"We will try again on {day(invoice.retry_at, invoice.zone)}. You can also pay now, with any card."
        )
    _with_invoice(invoice, f"Your payment to {invoice.store} failed", paragraphs, "Pay this invoice", now)


def send_change_undone(subscription: Subscription, invoice: Invoice, attempt: Attempt, now: datetime) -> None:
    due = money(invoice.amount_due, invoice.currency)
    paragraphs = [
        f"We could not collect {due} for your change of plan. {attempt.message}",
        f"Invoice {invoice} is void, and your subscription to {subscription.product} goes on as it was before.",
    ]
    subject = f"Your change of plan at {invoice.store} has been undone"
    queue_email(
        invoice.store, subscription.buyer.email, subject, paragraphs, now, about=subscription.customer
    )


def send_cancellation(subscription: Subscription, why: str, now: datetime) -> None:
    subject = f"Your {subscription.product} subscription has been cancelled"
    paragraphs = [
        f"Your subscription to {subscription.product} ended on {day(now, subscription.timezone)}: {why}."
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
    queue_email(
        invoice.store,
        invoice.buyer.email,
        f"Your refund from {invoice.store}",
        paragraphs,
        now,
        about=invoice.customer,
    )


def send_correction(credit_note: CreditNote, now: datetime) -> None:
    invoice = credit_note.invoice
    paragraphs = [
        f"Invoice {invoice} billed more than its period has come to."
        if credit_note.reason == CreditNote.Reason.SURPLUS
        else f"Invoice {invoice} included usage that should not have been billed.",
        f"{money(credit_note.amount, invoice.currency)} goes back to your credits, under credit note {credit_note}.",
    ]
    subject = f"We have corrected your invoice from {invoice.store}"
    queue_email(invoice.store, invoice.buyer.email, subject, paragraphs, now, about=invoice.customer)


def send_refund_failed(refund: Refund, now: datetime) -> None:
    """For one that the customer has been told of."""
    invoice = refund.invoice
    paragraphs = [
        f"Your bank did not take our refund of {money(refund.amount, invoice.currency)} for invoice {invoice}.",
        "The money has come back to us. Please get in touch if it does not reach you another way.",
    ]
    queue_email(
        invoice.store,
        invoice.buyer.email,
        f"Your refund from {invoice.store} failed",
        paragraphs,
        now,
        about=invoice.customer,
    )


def send_request_to_confirm(subscription: Subscription, now: datetime) -> None:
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
