"""Erases a customer's personal data. Issued documents, and the amounts that the auditor needs, are kept."""

from datetime import datetime

from django.db import transaction
from django.db.models import Q, QuerySet

from billing.invoicing.invoices import UNPAID_STATUSES, PaymentInFlight
from billing.models import Attempt, Checkout, InvoiceLine, OneOff, Refund
from billing.privacy.redaction import Redaction
from catalog.foundation.concurrency.locks import Lock, lock_until_commit
from catalog.foundation.refusals import WrongState
from subscriptions.locking import lock_customer
from subscriptions.models import Activity, Customer, Period, Subscription
from subscriptions.webhooks.models import EventType
from subscriptions.webhooks.publishing import publish
from usage.archive.guards import refuse_if_archived
from usage.erasure import redact_event_metadata

_PERSONAL_TEXT_FIELDS = (
    "external_id",
    "email",
    "billing_email",
    "first_name",
    "last_name",
    "company",
    "phone",
    "tax_id",
    "tax_exempt_reason",
)


def _require_erasable(customer: Customer, attempts: QuerySet[Attempt]) -> None:
    """Raises if the customer has a live subscription, an unpaid invoice, or a payment or refund in flight."""
    if live := customer.subscriptions.exclude(status=Subscription.Status.CANCELLED).first():
        raise WrongState(f"this customer has a live subscription, {live}; cancel it first")
    if unpaid := customer.invoices.filter(status__in=UNPAID_STATUSES).first():
        raise WrongState(f"this customer has an unpaid invoice, {unpaid}; collect or void it first")
    refunds = Refund.objects.filter(invoice__customer=customer)
    if any(rows.filter(check_at__isnull=False).exists() for rows in (attempts, refunds)):
        raise PaymentInFlight


def _checkouts_of(customer: Customer) -> QuerySet[Checkout]:
    """Returns the customer's checkouts, including unpaid ones that are linked only by an email of theirs."""
    theirs = Q(subscription__customer=customer) | Q(customer=customer)
    for email in {customer.email, *customer.invoices.values_list("buyer_fields__email", flat=True)}:
        theirs |= Q(subscription=None, customer=None, buyer_fields__email__iexact=email)
    found = Checkout.objects.filter(theirs, store=customer.store_id).values_list("pk", flat=True)
    return Checkout.objects.filter(pk__in=list(found))


def _priced_dimension_values(customer: Customer) -> set[str]:
    """Returns the dimension values that had their own rate in the customer's invoiced periods.

    Events keep these values, since the auditor needs them to price the usage again.
    """
    lines = InvoiceLine.objects.filter(invoice__customer=customer, kind="USAGE")
    frozen = Period.objects.filter(subscription__customer=customer, rates__isnull=False)
    rates = list(lines.values_list("basis__rate", flat=True))
    for period_rates in frozen.values_list("rates", flat=True):
        if period_rates:
            rates.extend(period_rates)
    return {value for rate in rates for value in rate["dimension_rates"]}


@transaction.atomic
def erase_customer(customer: Customer, now: datetime) -> Customer:
    """Clears a customer's personal data wherever it is stored. This cannot be undone.

    Erasing the same customer again clears whatever has been stored about them since.
    """
    lock_until_commit(Lock.VOIDING, customer.pk)
    checkouts = _checkouts_of(customer)
    for rows in (checkouts, customer.subscriptions):
        list(rows.select_for_update(no_key=True).order_by("pk").values_list("pk"))
    lock_customer(customer.pk)
    customer.refresh_from_db()
    attempts = Attempt.objects.filter(
        pk__in=[
            *Attempt.objects.filter(subscription__customer=customer).values_list("pk", flat=True),
            *Attempt.objects.filter(checkout__in=checkouts).values_list("pk", flat=True),
        ]
    )
    _require_erasable(customer, attempts)
    refuse_if_archived(customer)

    Redaction(customer, checkouts, attempts).redact()
    redact_event_metadata(customer, _priced_dimension_values(customer))
    attempts.update(card=None, email="", choice="", message="", refusal=None, return_url="", page_url="")
    checkouts.filter(expires_at__gt=now).update(expires_at=now)
    checkouts.update(
        buyer_fields=None, tax_id="", title="", description="", metadata={}, return_url="", cancel_url=""
    )
    customer.subscriptions.update(card=None, own_buyer=None, metadata={})
    customer.ledger.filter(invoice=None).update(note="")
    customer.voidings.update(reason="")
    theirs = Q(subscription__customer=customer)
    Activity.objects.filter(theirs).delete()
    OneOff.objects.filter(theirs, invoice=None).update(description="")
    Refund.objects.filter(invoice__customer=customer).update(message="")

    for name in _PERSONAL_TEXT_FIELDS:
        setattr(customer, name, "")
    customer.address_fields, customer.metadata, customer.default_card = {}, {}, None
    customer.invoice_emails = []
    customer.link_version += 1
    customer.updated_at, customer.erased_at = now, customer.erased_at or now
    customer.save()
    customer.cards.all().delete()
    publish(
        customer.store_id, EventType.CUSTOMER_ERASED, now, lambda: {"customer": {"id": customer.public_id}}
    )
    return customer
