"""Decides how an issued invoice gets paid, and starts that. The caller holds the subscription's lock."""

from datetime import datetime

from billing.gateways.base import chargeable_amount, minimum_charge
from billing.gateways.incidents import report_incident
from billing.gateways.selection import NoGateway, card_gateway
from billing.models import Attempt, GatewayIncident, Invoice
from billing.notices import emails
from billing.payments.attempts import start_attempt
from billing.payments.dunning import record_failure
from billing.payments.settling import continue_after_invoice, mark_carried, mark_over_limit, mark_paid
from subscriptions.models import Subscription


def collect(subscription: Subscription, invoice: Invoice, now: datetime, *, charge: bool = True) -> None:
    """Charges the card for an invoice, asks for a transfer, or settles the invoice without a payment.

    An invoice that is over the limit waits for an operator. One with nothing due is marked paid, and one
    under the gateway's minimum is carried to the next invoice. With `charge=False`, an invoice that needs the
    card is left for its next retry.
    """
    if (invoice.failures or invoice.blocks) and invoice.pay_by:
        # This invoice inherited retries from the one it replaces, but is paid by transfer and not by card.
        Invoice.objects.filter(pk=invoice.pk).update(failures=0, retry_at=None, collect_at=None)
    if invoice.status == Invoice.Status.HELD:
        mark_over_limit(subscription, invoice, now)
    elif invoice.amount_due == 0:
        mark_paid(subscription, invoice, now)
    elif invoice.pay_by:
        emails.send_request_to_pay(invoice, now)
        continue_after_invoice(subscription, invoice, now)
    elif invoice.amount_due < minimum_charge(invoice.currency):
        mark_carried(subscription, invoice, now)
    elif charge:
        _charge(subscription, invoice, now)


def collect_reissued(subscription: Subscription, invoice: Invoice, status_before: str, now: datetime) -> None:
    """Collects a corrected invoice, without giving it more tries than the invoice it replaces had left.

    `status_before` is the replaced invoice's status. If that was UNCOLLECTIBLE, an open replacement is too.
    """
    collect(subscription, invoice, now, charge=invoice.failures == 0)
    if status_before == Invoice.Status.UNCOLLECTIBLE:
        Invoice.objects.filter(pk=invoice.pk, status=Invoice.Status.OPEN).update(
            status=status_before, given_up_at=now
        )


def _charge(subscription: Subscription, invoice: Invoice, now: datetime) -> None:
    """Starts a charge of the saved card, or records a failed attempt if no charge can be sent.

    A missing or unusable card counts as a decline. A store with no gateway gets a blocked charge.
    """
    card = subscription.card_to_charge
    retry_is_due = invoice.retry_at is not None and invoice.retry_at <= now
    attempt = Attempt(
        store=subscription.store,
        purpose=Attempt.Purpose.INVOICE,
        subscription=subscription,
        invoice=invoice,
        amount=invoice.amount_due,
        currency=invoice.currency,
        card=card,
        # An extra try between two retries, as with a new card, does not use one up.
        scheduled=invoice.failures == 0 or retry_is_due,
    )
    if invoice.collect_at:
        invoice.collect_at = None
        invoice.save(update_fields=["collect_at"])
    if card is None:
        attempt.code, attempt.message = "no_card", "There is no card on file."
    elif card.declined_for_good:
        attempt.code = "card_unusable"
        attempt.message = "The card on file can no longer be used."
    else:
        try:
            attempt.gateway = card_gateway(subscription.store).name
            attempt.amount = chargeable_amount(attempt.amount, attempt.gateway, attempt.currency)
            start_attempt(attempt, now)
            return
        except NoGateway:
            attempt.code = "no_gateway"
            attempt.message = "The store cannot take card payments at present."
            report_incident(subscription.store, GatewayIncident.Work.CHARGE, "The store has no keys.", now)
    attempt.status = Attempt.Status.BLOCKED if attempt.code == "no_gateway" else Attempt.Status.DECLINED
    attempt.created_at = now
    attempt.save()
    record_failure(subscription, invoice, attempt, now)
