import msgspec
from django.db import models

from billing.bill import Bill
from billing.models.invoices import CreditNote, Invoice
from billing.models.repayments import Repayment
from catalog.foundation.fields import AmountField, public_id
from catalog.foundation.saving import OftenSaved
from catalog.foundation.steps import step_field
from catalog.models import Coupon
from catalog.stores.models import Store
from subscriptions.models import Card, Customer, Subscription
from subscriptions.offers import Offer
from subscriptions.parties import Buyer

UNSETTLED = models.Q(check_at__isnull=False)


class Checkout(models.Model):
    """An offer waiting to be paid. No customer, subscription or invoice exists until it is."""

    public_id = public_id("cs")
    store = models.ForeignKey(Store, models.PROTECT, related_name="+")
    offer_fields = models.JSONField()
    buyer_fields = models.JSONField(null=True)
    # The store made it for this buyer, and so answers for their email. It may also have said which customer they are.
    vouched = models.BooleanField(default=False, db_default=False)
    customer = models.ForeignKey(Customer, models.PROTECT, null=True, related_name="+")
    bill_fields = models.JSONField()
    # When the bill was last worked out.
    step = step_field()
    coupon = models.ForeignKey(Coupon, models.PROTECT, null=True, related_name="+")
    tax_id = models.CharField(max_length=128, blank=True)
    title = models.TextField(blank=True)
    description = models.TextField(blank=True)
    metadata = models.JSONField(default=dict)
    return_url = models.TextField(blank=True)
    cancel_url = models.TextField(blank=True)
    created_at = models.DateTimeField()
    expires_at = models.DateTimeField()
    # Where the fee is for the rest of a calendar period: from when.
    starts_at = models.DateTimeField(null=True)
    subscription = models.OneToOneField(Subscription, models.PROTECT, null=True, related_name="checkout")

    def __str__(self) -> str:
        return self.public_id

    @property
    def offer(self) -> Offer:
        return msgspec.convert(self.offer_fields, Offer)

    @property
    def buyer(self) -> Buyer | None:
        return msgspec.convert(self.buyer_fields, Buyer) if self.buyer_fields else None

    @property
    def contact(self) -> str:
        """The person's name, where the buyer's is a company's."""
        return str((self.buyer_fields or {}).get("contact", ""))

    @property
    def bill(self) -> Bill:
        return msgspec.convert(self.bill_fields, Bill)


class Attempt(OftenSaved):
    """One try at taking money or saving a card. It is committed before the gateway hears of it."""

    class Purpose(models.TextChoices):
        INVOICE = "INVOICE"
        CHECKOUT = "CHECKOUT"
        CARD = "CARD", "Change of card"

    class Status(models.TextChoices):
        STARTED = "STARTED"
        WAITING = "WAITING", "Waiting for the customer"
        PROCESSING = "PROCESSING"
        UNKNOWN = "UNKNOWN"
        SUCCEEDED = "SUCCEEDED"
        DECLINED = "DECLINED"
        ABANDONED = "ABANDONED"
        TOO_SMALL = "TOO_SMALL", "Under the gateway's minimum"
        TOO_LARGE = "TOO_LARGE", "Over the gateway's maximum"
        # No money moved, and the card is not to blame.
        BLOCKED = "BLOCKED", "Blocked on the store's side"

    # Random, so that it is safe as an idempotency key across installations and restores.
    public_id = public_id("pmt")
    store = models.ForeignKey(Store, models.PROTECT, related_name="+")
    purpose = models.CharField(max_length=16, choices=Purpose)
    subscription = models.ForeignKey(Subscription, models.PROTECT, null=True, related_name="attempts")
    invoice = models.ForeignKey(Invoice, models.PROTECT, null=True, related_name="attempts")
    checkout = models.ForeignKey(Checkout, models.PROTECT, null=True, related_name="attempts")
    gateway = models.CharField(max_length=16)
    # 0 only saves the card.
    amount = AmountField()
    currency = models.CharField(max_length=3)
    card = models.ForeignKey(Card, models.PROTECT, null=True, related_name="+")
    # Whether a failure uses up one of the invoice's retries.
    scheduled = models.BooleanField(default=False)

    # With the customer present: what they chose, or the gateway's page and where it leads back to.
    on_session = models.BooleanField(default=False)
    choice = models.CharField(max_length=255, blank=True)
    email = models.EmailField(blank=True)
    return_url = models.TextField(blank=True)
    page_reference = models.CharField(max_length=255, blank=True)
    page_url = models.TextField(blank=True)
    abandon_at = models.DateTimeField(null=True)

    status = models.CharField(max_length=16, choices=Status, default=Status.STARTED)
    reference = models.CharField(max_length=255, blank=True, db_index=True)
    code = models.CharField(max_length=64, blank=True)
    message = models.TextField(blank=True)
    # Why the gateway said no, kept at once because it may not say so again.
    refusal = models.JSONField(null=True)
    # An operator said what became of it.
    settled_by_hand = models.BooleanField(default=False, db_default=False)
    created_at = models.DateTimeField()
    # When to ask the gateway what happened. Empty once the attempt is settled.
    check_at = models.DateTimeField(null=True)
    checks = models.PositiveIntegerField(default=0)

    class Meta:
        verbose_name = "payment"
        indexes = [models.Index(fields=["store", "check_at"], condition=UNSETTLED, name="attempt_due")]
        constraints = [
            models.UniqueConstraint(
                fields=[payee],
                condition=UNSETTLED | models.Q(status="SUCCEEDED"),
                name=f"one_payment_per_{payee}",
            )
            for payee in ("invoice", "checkout")
        ]

    def __str__(self) -> str:
        return self.public_id


class Refund(models.Model):
    class Status(models.TextChoices):
        PENDING = "PENDING"
        COMPLETED = "COMPLETED"
        FAILED = "FAILED"

    class Reason(models.TextChoices):
        REQUESTED_BY_CUSTOMER = "REQUESTED_BY_CUSTOMER"
        DUPLICATE = "DUPLICATE"
        FRAUDULENT = "FRAUDULENT"

    public_id = public_id("rfd")
    store = models.ForeignKey(Store, models.PROTECT, related_name="+")
    invoice = models.ForeignKey(Invoice, models.PROTECT, related_name="refunds")
    # Empty when credits paid the whole invoice.
    attempt = models.ForeignKey(Attempt, models.PROTECT, null=True, related_name="refunds")
    # What goes back in money. The rest of its repayment goes back as credit.
    amount = AmountField()
    # The indexes of the invoice's lines that it was asked for, if any were named.
    lines = models.JSONField(null=True)
    repayment = models.OneToOneField(Repayment, models.PROTECT, null=True, related_name="refund")
    # Takes its money back into the books, if it failed after its credit note was issued.
    reversal = models.OneToOneField(Repayment, models.PROTECT, null=True, related_name="+")
    # Made in the gateway's own dashboard, which knows nothing of what else has gone back.
    made_outside = models.BooleanField(default=False, db_default=False)
    # So much of it found nothing left of the payment to credit.
    uncovered = AmountField(default=0, db_default=0)
    reason = models.CharField(max_length=32, choices=Reason)
    status = models.CharField(max_length=16, choices=Status, default=Status.PENDING)
    reference = models.CharField(max_length=255, blank=True, db_index=True)
    # On real time. Until then the gateway cannot have it.
    first_sent_at = models.DateTimeField(null=True)
    failed_at = models.DateTimeField(null=True)
    message = models.TextField(blank=True)
    credit_note = models.OneToOneField(CreditNote, models.PROTECT, null=True, related_name="refund")
    created_at = models.DateTimeField()
    check_at = models.DateTimeField(null=True)
    checks = models.PositiveIntegerField(default=0)

    class Meta:
        indexes = [models.Index(fields=["store", "check_at"], condition=UNSETTLED, name="refund_due")]

    def __str__(self) -> str:
        return self.public_id

    @property
    def payment(self) -> Attempt:
        """Of a refund that goes back in money."""
        assert self.attempt
        return self.attempt

    @property
    def credit_amount(self) -> int:
        return self.repayment.amount - self.amount + self.uncovered if self.repayment else 0


class Dispute(models.Model):
    store = models.ForeignKey(Store, models.PROTECT, related_name="+")
    attempt = models.ForeignKey(Attempt, models.PROTECT, related_name="disputes")
    reference = models.CharField(max_length=255)
    amount = AmountField()
    reason = models.CharField(max_length=64)
    # In the gateway's own words.
    status = models.CharField(max_length=64)
    is_open = models.BooleanField("open")
    # Of a lost one, what found nothing left of the payment to credit. Empty until it has been put in the books.
    uncovered = AmountField[int | None](null=True)
    created_at = models.DateTimeField()

    class Meta:
        constraints = [models.UniqueConstraint(fields=["store", "reference"], name="dispute_recorded_once")]

    def __str__(self) -> str:
        return self.reference


class Loss(models.Model):
    """Money that the gateway gave back beyond a payment, and so has no credit note. Negative where it returned."""

    store = models.ForeignKey(Store, models.PROTECT, related_name="+")
    invoice = models.ForeignKey(Invoice, models.PROTECT, related_name="losses")
    # The gateway's, for the refund or the dispute.
    reference = models.CharField(max_length=255)
    amount = AmountField()
    at = models.DateTimeField()

    def __str__(self) -> str:
        return self.reference


class SandboxCharge(OftenSaved):
    """The sandbox gateway's own record, written apart from ours as a real gateway's would be."""

    public_id = public_id("chg")
    store = models.ForeignKey(Store, models.CASCADE, related_name="+")
    attempt = models.OneToOneField(Attempt, models.CASCADE, related_name="+")
    card = models.CharField(max_length=64)
    amount = AmountField()
    currency = models.CharField(max_length=3)
    succeeded = models.BooleanField()
    created_at = models.DateTimeField()

    def __str__(self) -> str:
        return self.public_id


class SandboxRefund(models.Model):
    """The sandbox gateway's own record of a refund."""

    reference = models.CharField(max_length=48, unique=True)
    attempt = models.ForeignKey(Attempt, models.CASCADE, related_name="+")
    amount = AmountField()

    def __str__(self) -> str:
        return self.reference
