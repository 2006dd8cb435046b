"""Checkouts, payment attempts, refunds and disputes, and the sandbox gateway's own records."""

import msgspec
from django.db import models

from billing.bill import Bill
from billing.models.credit_allocations import CreditAllocation
from billing.models.invoices import CreditNote, Invoice
from catalog.foundation.database.fields import AmountField, public_id
from catalog.foundation.database.prepared_saves import OftenSaved
from catalog.foundation.database.sequence_numbers import sequence_number_field
from catalog.models import Coupon
from catalog.stores.models import Store
from subscriptions.models import Card, Customer, Subscription
from subscriptions.offers import Offer
from subscriptions.parties import Buyer

# Matches an attempt or a refund whose outcome is not final yet.
UNSETTLED = models.Q(check_at__isnull=False)


class Checkout(models.Model):
    """An offer waiting to be paid. No customer, subscription or invoice is created until it is paid."""

    public_id = public_id("cs")
    store = models.ForeignKey(Store, models.PROTECT, related_name="+")
    offer_fields = models.JSONField()
    buyer_fields = models.JSONField(null=True)
    # The buyer's email counts as verified, because the store created the checkout for that buyer.
    vouched = models.BooleanField(default=False, db_default=False)
    # The existing customer that the store said the buyer is, if any.
    customer = models.ForeignKey(Customer, models.PROTECT, null=True, related_name="+")
    bill_fields = models.JSONField()
    # The sequence number at which the bill was last worked out.
    step = sequence_number_field()
    coupon = models.ForeignKey(Coupon, models.PROTECT, null=True, related_name="+")
    tax_id = models.CharField(max_length=128, blank=True)
    title = models.TextField(blank=True)
    description = models.TextField(blank=True)
    metadata = models.JSONField(default=dict)
    return_url = models.TextField(blank=True)
    cancel_url = models.TextField(blank=True)
    created_at = models.DateTimeField()
    expires_at = models.DateTimeField()
    # With calendar billing, the fee is for the rest of a calendar period. This is the time that it counts
    # from.
    starts_at = models.DateTimeField(null=True)
    # Set once the checkout has been paid.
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
        """Returns the name of the person who is buying, if the buyer's name is a company's, or else ""."""
        return str((self.buyer_fields or {}).get("contact", ""))

    @property
    def bill(self) -> Bill:
        return msgspec.convert(self.bill_fields, Bill)


class Attempt(OftenSaved):
    """One attempt to take a payment or to save a card.

    The row is committed before the gateway is called, so a crash cannot leave a charge that we know nothing
    of.
    """

    class Purpose(models.TextChoices):
        INVOICE = "INVOICE"
        CHECKOUT = "CHECKOUT"
        CARD = "CARD", "Change of card"

    class Status(models.TextChoices):
        STARTED = "STARTED"
        WAITING = "WAITING", "Waiting for the customer"
        PROCESSING = "PROCESSING"
        # The gateway gave no answer, so money may have moved. It will be asked again.
        UNKNOWN = "UNKNOWN"
        SUCCEEDED = "SUCCEEDED"
        DECLINED = "DECLINED"
        ABANDONED = "ABANDONED"
        TOO_SMALL = "TOO_SMALL", "Under the gateway's minimum"
        TOO_LARGE = "TOO_LARGE", "Over the gateway's maximum"
        # A problem of the store's, such as a wrong key. No money moved, and the card is not to blame.
        BLOCKED = "BLOCKED", "Blocked on the store's side"

    # Random, so that it is safe as an idempotency key across installations and restores.
    public_id = public_id("pmt")
    store = models.ForeignKey(Store, models.PROTECT, related_name="+")
    purpose = models.CharField(max_length=16, choices=Purpose)
    subscription = models.ForeignKey(Subscription, models.PROTECT, null=True, related_name="attempts")
    invoice = models.ForeignKey(Invoice, models.PROTECT, null=True, related_name="attempts")
    checkout = models.ForeignKey(Checkout, models.PROTECT, null=True, related_name="attempts")
    gateway = models.CharField(max_length=16)
    # An amount of 0 only saves the card.
    amount = AmountField()
    currency = models.CharField(max_length=3)
    card = models.ForeignKey(Card, models.PROTECT, null=True, related_name="+")
    # Whether a failure uses up one of the invoice's retries.
    scheduled = models.BooleanField(default=False)

    # True if the customer is present, rather than a saved card being charged without them.
    on_session = models.BooleanField(default=False)
    # The test card that was chosen in a sandbox, or the reference given for a payment recorded by an
    # operator.
    choice = models.CharField(max_length=255, blank=True)
    email = models.EmailField(blank=True)
    # Where the gateway's payment page leads back to. That page's id and address follow.
    return_url = models.TextField(blank=True)
    page_reference = models.CharField(max_length=255, blank=True)
    page_url = models.TextField(blank=True)
    # When to give up on a page that the customer has not completed.
    abandon_at = models.DateTimeField(null=True)

    status = models.CharField(max_length=16, choices=Status, default=Status.STARTED)
    # The gateway's id for the payment.
    reference = models.CharField(max_length=255, blank=True, db_index=True)
    # Why it did not succeed, as a code and in words.
    code = models.CharField(max_length=64, blank=True)
    message = models.TextField(blank=True)
    # The gateway's refusal, stored as soon as it arrives, because asking again may not give the same answer.
    refusal = models.JSONField(null=True)
    # Its outcome was entered by an operator.
    settled_by_hand = models.BooleanField(default=False, db_default=False)
    created_at = models.DateTimeField()
    # When to ask the gateway what happened. Null once the outcome is final.
    check_at = models.DateTimeField(null=True)
    # How many results have been recorded for it. The wait before the next check grows with this.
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
    """A refund of some or all of an invoice, and its progress at the gateway."""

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
    # The payment that is refunded. Null if account credit paid the whole invoice.
    attempt = models.ForeignKey(Attempt, models.PROTECT, null=True, related_name="refunds")
    # The part that is returned as money. The rest of its allocation is returned as account credit.
    amount = AmountField()
    # The indexes of the invoice lines that the request named, if it named any.
    lines = models.JSONField(null=True)
    # The allocation that reserves what it refunds.
    repayment = models.OneToOneField(CreditAllocation, models.PROTECT, null=True, related_name="refund")
    # The allocation that reverses it, if it failed after its credit note was issued.
    reversal = models.OneToOneField(CreditAllocation, models.PROTECT, null=True, related_name="+")
    # It was made in the gateway's own dashboard, which does not know what we have already credited.
    made_outside = models.BooleanField(default=False, db_default=False)
    # The part of `amount` that exceeds what was left of the payment. It has no credit note, and is a `Loss`.
    uncovered = AmountField(default=0, db_default=0)
    reason = models.CharField(max_length=32, choices=Reason)
    status = models.CharField(max_length=16, choices=Status, default=Status.PENDING)
    # The gateway's id for the refund.
    reference = models.CharField(max_length=255, blank=True, db_index=True)
    # When it was first sent, by the real clock and not the store's. The gateway cannot have it before then.
    first_sent_at = models.DateTimeField(null=True)
    failed_at = models.DateTimeField(null=True)
    message = models.TextField(blank=True)
    credit_note = models.OneToOneField(CreditNote, models.PROTECT, null=True, related_name="refund")
    created_at = models.DateTimeField()
    # When to ask the gateway what happened, and how many results have been recorded, as on an `Attempt`.
    check_at = models.DateTimeField(null=True)
    checks = models.PositiveIntegerField(default=0)

    class Meta:
        indexes = [models.Index(fields=["store", "check_at"], condition=UNSETTLED, name="refund_due")]

    def __str__(self) -> str:
        return self.public_id

    @property
    def payment(self) -> Attempt:
        """Returns the payment that is refunded. Use this only for a refund that returns money."""
        assert self.attempt
        return self.attempt

    @property
    def credit_amount(self) -> int:
        """Returns the part of the refund that is returned as account credit."""
        if not self.repayment:
            return 0
        return self.repayment.amount - self.amount + self.uncovered


class Dispute(models.Model):
    """A payment that the cardholder has disputed with their bank. Losing the dispute is a chargeback."""

    store = models.ForeignKey(Store, models.PROTECT, related_name="+")
    attempt = models.ForeignKey(Attempt, models.PROTECT, related_name="disputes")
    reference = models.CharField(max_length=255)
    amount = AmountField()
    reason = models.CharField(max_length=64)
    # In the gateway's own words.
    status = models.CharField(max_length=64)
    is_open = models.BooleanField("open")
    # For a lost dispute: the part that exceeds what was left of the payment, and so has no credit note. Null
    # until the chargeback has been recorded.
    uncovered = AmountField[int | None](null=True)
    created_at = models.DateTimeField()

    class Meta:
        constraints = [models.UniqueConstraint(fields=["store", "reference"], name="dispute_recorded_once")]

    def __str__(self) -> str:
        return self.reference


class Loss(models.Model):
    """Money that the gateway returned to a customer beyond what was left of the payment.

    No credit note covers it. The amount is negative if that money later came back to the store.
    """

    store = models.ForeignKey(Store, models.PROTECT, related_name="+")
    invoice = models.ForeignKey(Invoice, models.PROTECT, related_name="losses")
    # The gateway's id for the refund or the dispute.
    reference = models.CharField(max_length=255)
    amount = AmountField()
    at = models.DateTimeField()

    def __str__(self) -> str:
        return self.reference


class SandboxCharge(OftenSaved):
    """The sandbox gateway's own record of a charge, which is kept apart from ours as a real gateway's is."""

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
