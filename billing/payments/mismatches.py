"""What the gateway's records and ours disagree on, kept for an operator until it is accepted or goes away."""

from collections.abc import Sequence
from datetime import datetime

from django.db import transaction
from django.db.models import Sum

from billing.models import Dispute, Invoice, Loss, Mismatch, Refund
from catalog.currencies import money
from catalog.stores.models import Store
from subscriptions.outbox import mail_operators

MOST_IN_A_MAIL = 10


def record_loss(invoice: Invoice, reference: str, amount: int, now: datetime) -> None:
    """`amount` is what the refund or dispute now stands to have taken beyond the payment."""
    before = invoice.losses.filter(reference=reference).aggregate(sum=Sum("amount", default=0))["sum"]
    if amount != before:
        Loss.objects.create(
            store_id=invoice.store_id, invoice=invoice, reference=reference, amount=amount - before, at=now
        )


def beyond_the_payment(gone: Refund | Dispute) -> Mismatch:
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
    """The operators get one mail for those that are new."""
    known = set(Mismatch.objects.filter(store=store).values_list("subject", flat=True))
    for mismatch in found:
        mismatch.store = store
    Mismatch.objects.bulk_create(
        found, 500, update_conflicts=True, update_fields=["text"], unique_fields=["store", "subject"]
    )
    if new := [mismatch.text for mismatch in found if mismatch.subject not in known]:
        more = [f"There are {len(new) - MOST_IN_A_MAIL:,} more."] if len(new) > MOST_IN_A_MAIL else []
        mail_operators(store, f"Stripe and {store} disagree", [*new[:MOST_IN_A_MAIL], *more], now)


def accept_mismatch(mismatch: Mismatch) -> None:
    Mismatch.objects.filter(pk=mismatch.pk).update(accepted=True)
