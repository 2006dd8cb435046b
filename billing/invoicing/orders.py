"""Derives the statuses that the APIs show for orders and payments.

An order has no table of its own: it is an invoice, described by what became of its payment.
"""

from django.db.models import Case, CharField, Exists, OuterRef, Q, QuerySet, Value, When

from billing.models import Attempt, Dispute, Invoice, Refund

Status = Invoice.Status


def invoices_with_order_status() -> QuerySet[Invoice]:
    """Returns invoices, annotated with their `order_status`. The first status that fits applies."""
    lost = Dispute.objects.filter(attempt__invoice=OuterRef("pk"), status="lost")
    refunds = Refund.objects.filter(invoice=OuterRef("pk"), status=Refund.Status.COMPLETED)
    unsettled = Attempt.objects.filter(invoice=OuterRef("pk"), check_at__isnull=False)
    status = Case(
        When(Exists(lost), then=Value("CHARGEBACK")),
        When(Exists(refunds), then=Value("REFUNDED")),
        When(status=Status.PAID, then=Value("COMPLETED")),
        When(status=Status.VOID, then=Value("CANCELLED")),
        When(Exists(unsettled), then=Value("PROCESSING")),
        When(status=Status.UNCOLLECTIBLE, then=Value("FAILED")),
        When(status=Status.OPEN, failures__gt=0, then=Value("FAILED")),
        default=Value("PENDING"),
        output_field=CharField(),
    )
    return Invoice.objects.annotate(order_status=status)


def attempts_with_payment_status() -> QuerySet[Attempt]:
    """Returns the attempts to pay an invoice, annotated with their `payment_status`."""
    refunds = Refund.objects.filter(attempt=OuterRef("pk"), status=Refund.Status.COMPLETED, amount__gt=0)
    disputes = Dispute.objects.filter(Q(is_open=True) | Q(status="lost"), attempt=OuterRef("pk"))
    status = Case(
        When(Exists(disputes), then=Value("DISPUTED")),
        When(Exists(refunds), then=Value("REFUNDED")),
        When(status=Attempt.Status.SUCCEEDED, then=Value("COMPLETED")),
        When(status=Attempt.Status.WAITING, then=Value("PENDING")),
        When(check_at__isnull=False, then=Value("PROCESSING")),
        default=Value("FAILED"),
        output_field=CharField(),
    )
    return Attempt.objects.filter(invoice__isnull=False).annotate(payment_status=status)
