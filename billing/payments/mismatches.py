"""Records mismatches, where the gateway's records and ours disagree, and the losses that some represent.

A mismatch is shown to the operators until they accept it or it is no longer found.
"""

from collections.abc import Sequence
from datetime import datetime

from django.db import transaction
from django.db.models import Sum

from billing.models import Dispute, Invoice, Loss, Mismatch, Refund
from catalog.currencies import money
from catalog.stores.models import Store
from subscriptions.outbox import mail_operators

MAX_MISMATCHES_PER_EMAIL = 10


def record_loss(invoice: Invoice, reference: str, amount: int, now: datetime) -> None:
    """Records how much a refund or a dispute has taken beyond what was left of the payment.

    `amount` is the new total for this `reference`. Only the difference from the earlier total is added, so an
    amount of 0 reverses an earlier loss.
    """
    before = invoice.losses.filter(reference=reference).aggregate(sum=Sum("amount", default=0))["sum"]
    if amount != before:
        Loss.objects.create(
            store_id=invoice.store_id, invoice=invoice, reference=reference, amount=amount - before, at=now
        )


def over_refund_mismatch(gone: Refund | Dispute) -> Mismatch:
    """Returns an unsaved mismatch for a refund or a dispute that took more than was left of its payment."""
    invoice = gone.attempt and gone.attempt.invoice
    assert invoice
    return Mismatch(
        subject=gone.reference,
        at=gone.created_at,
        text=f"The {gone._meta.verbose_name} {gone.reference} took {money(gone.uncovered or 0, invoice.currency)} "
        f"more than was left of the payment of invoice {invoice}, so the customer has had that back twice.",
    )


@transaction.atomic
def report_mismatches(store: Store, found: Sequence[Mismatch], now: datetime) -> None:
    """Saves the mismatches, and sends the operators one email about those that are new."""
    known = set(Mismatch.objects.filter(store=store).values_list("subject", flat=True))
    for mismatch in found:
        mismatch.store = store
    Mismatch.objects.bulk_create(
        found, 500, update_conflicts=True, update_fields=["text"], unique_fields=["store", "subject"]
    )
    new = [mismatch.text for mismatch in found if mismatch.subject not in known]
    if not new:
        return
    paragraphs = new[:MAX_MISMATCHES_PER_EMAIL]
    if len(new) > MAX_MISMATCHES_PER_EMAIL:
        paragraphs.append(f"There are {len(new) - MAX_MISMATCHES_PER_EMAIL:,} more.")
    mail_operators(store, f"Stripe and {store} disagree", paragraphs, now)


def accept_mismatch(mismatch: Mismatch) -> None:
    Mismatch.objects.filter(pk=mismatch.pk).update(accepted=True)
