"""Invoices and credit notes, with the tax rates and counters that they are issued from, and write-offs."""

import msgspec
from django.contrib.postgres.fields import ArrayField
from django.db import models

from billing import bill
from catalog.foundation.database.fields import AmountField, ExactField, derived_id, public_id
from catalog.foundation.database.prepared_querysets import Prepared, placeholder
from catalog.foundation.database.prepared_saves import OftenSaved
from catalog.foundation.database.sequence_numbers import sequence_number_field
from catalog.models import Meter, Price, Product
from catalog.stores.models import DEFAULT_INVOICE_PREFIX, Store
from subscriptions.models import Customer, Period, Subscription
from subscriptions.parties import Buyer, Seller
from usage.rating import Charge


def format_invoice_reference(prefix: str, number: int) -> str:
    """Returns an invoice's reference as it is printed, such as "INV-000042".

    A store's own prefix gets no leading zeros, because it may continue another system's numbers: "AC-15422".
    """
    return f"{prefix}{number:06}" if prefix == DEFAULT_INVOICE_PREFIX else f"{prefix}{number}"


def format_credit_note_reference(number: int) -> str:
    return f"CN-{number:06}"


class TaxRate(models.Model):
    """A store's tax rate for buyers in one country, or in one region of it."""

    store = models.ForeignKey(Store, models.CASCADE, related_name="tax_rates")
    country = models.CharField(max_length=2)
    region = models.CharField(
        max_length=128,
        blank=True,
        help_text="Empty means the whole country.",
    )
    rate = ExactField()  # A fraction: 0.19 is 19%.

    class Meta:
        constraints = [
            models.UniqueConstraint(fields=["store", "country", "region"], name="one_rate_per_place")
        ]

    def __str__(self) -> str:
        return f"{self.country} {self.region}".strip()


class Numbering(models.Model):
    """The last number that a store has used in one series: "invoice" or "credit note".

    This is a row rather than a PostgreSQL sequence, so that a rolled-back transaction leaves no gap.
    """

    store = models.ForeignKey(Store, models.CASCADE, related_name="numberings", db_index=False)
    series = models.CharField(max_length=16)
    last = models.PositiveBigIntegerField()

    class Meta:
        constraints = [models.UniqueConstraint(fields=["store", "series"], name="one_count_per_series")]

    def __str__(self) -> str:
        return f"{self.series} {self.last}"


class Invoice(OftenSaved):
    """An issued invoice. What it says never changes; only its status and the state of its collection do."""

    class Kind(models.TextChoices):
        SIGNUP = "SIGNUP"
        RENEWAL = "RENEWAL"
        # A move to another product, which ends the period early.
        PLAN_CHANGE = "PLAN_CHANGE"
        # A change in the number of seats of the same product.
        QUANTITY_CHANGE = "QUANTITY_CHANGE"
        ITEM_CHANGE = "ITEM_CHANGE"
        # Bills the usage so far, when a subscription is cancelled at once.
        CLOSING = "CLOSING"
        ONE_OFF = "ONE_OFF", "One-off"
        # An advance on the period's usage, issued when that reaches the subscription's threshold.
        THRESHOLD = "THRESHOLD"

    # These kinds are issued inside a period. The others end a period, and bill its usage.
    MID_PERIOD_KINDS = (Kind.SIGNUP, Kind.QUANTITY_CHANGE, Kind.ITEM_CHANGE, Kind.ONE_OFF, Kind.THRESHOLD)
    # These kinds charge for a change of plan or seats, which is undone if the invoice is never paid.
    PLAN_CHANGE_KINDS = (Kind.PLAN_CHANGE, Kind.QUANTITY_CHANGE)

    class Status(models.TextChoices):
        OPEN = "OPEN"
        PAID = "PAID"
        # Too small for the gateway to charge. The amount due is added to the next invoice.
        CARRIED = "CARRIED"
        # Over the limit: too large to charge, so it waits for an operator. Unrelated to a period's HELD.
        HELD = "HELD"
        VOID = "VOID"
        # The last retry failed. It can still be paid or voided.
        UNCOLLECTIBLE = "UNCOLLECTIBLE"

    public_id = public_id("inv")
    store = models.ForeignKey(Store, models.PROTECT, related_name="+", db_index=False)
    customer = models.ForeignKey(Customer, models.PROTECT, related_name="invoices")
    subscription = models.ForeignKey(Subscription, models.PROTECT, related_name="invoices")
    period = models.ForeignKey(Period, models.PROTECT, related_name="invoices")
    kind = models.CharField(max_length=16, choices=Kind)
    prefix = models.CharField(
        max_length=20, blank=True, default=DEFAULT_INVOICE_PREFIX, db_default=DEFAULT_INVOICE_PREFIX
    )
    number = models.PositiveBigIntegerField()
    # The voided invoice that this one reissues.
    replaces = models.OneToOneField("self", models.PROTECT, null=True, related_name="replacement")
    issued_at = models.DateTimeField()
    period_start = models.DateTimeField()
    period_end = models.DateTimeField()
    # Copies of the seller, the buyer and the bill settings, as they were when the invoice was issued.
    seller_fields = models.JSONField()
    buyer_fields = models.JSONField()
    terms_fields = models.JSONField()
    # The segments of usage that it covers.
    segment_ids = ArrayField(models.BigIntegerField(), default=list)
    currency = models.CharField(max_length=3)
    # Before tax, even if the lines' prices include it.
    subtotal = AmountField()
    tax_amount = AmountField()
    # Taken over from earlier invoices that were too small to charge. It already includes their tax.
    carried_amount = AmountField(default=0)
    # The subtotal, the tax and the carried amount together.
    total = AmountField()
    # The part of the total that account credit, or a plan change's unused time, pays.
    credit_applied = AmountField(default=0)
    # The due date. It is set only on an invoice that is paid by transfer.
    pay_by = models.DateTimeField(null=True)
    transfer_instructions = models.TextField(blank=True)
    # Its sequence number.
    step = sequence_number_field()
    # On the invoice for a plan change: the `StateBeforeChange` to restore if it is never paid.
    before_fields = models.JSONField(null=True)

    status = models.CharField(max_length=16, choices=Status, default=Status.OPEN)
    paid_at = models.DateTimeField(null=True)
    # When it became uncollectible.
    given_up_at = models.DateTimeField(null=True)
    # For an invoice that is paid by transfer: when its next overdue reminder is due, and when the last was
    # sent.
    remind_at = models.DateTimeField(null=True)
    reminded_at = models.DateTimeField(null=True)
    # The sequence number at which it was voided.
    voided_step = models.BigIntegerField(null=True)
    # For a paid or carried threshold invoice: how much it turned out to have billed above the period's cost,
    # at listed prices, and the tax on that.
    surplus = AmountField(default=0, db_default=0)
    surplus_tax = AmountField(default=0, db_default=0)
    # For a paid invoice: the remainder that the gateway could not take, because it moves only round amounts
    # of some currencies. It is carried to the next invoice.
    carried_on = AmountField(default=0, db_default=0)
    # Whether a declined payment counts as a failure and schedules a retry. Cancelling can turn this off.
    dunned = models.BooleanField(default=True)
    # How many charges in a row were blocked by a problem of the store's, such as a wrong key.
    blocks = models.PositiveIntegerField(default=0, db_default=0)
    # How many scheduled charges have been declined, which is its place in the retry schedule.
    failures = models.PositiveSmallIntegerField(default=0)
    first_failed_at = models.DateTimeField(null=True)
    # When the next scheduled retry is due.
    retry_at = models.DateTimeField(null=True)
    # When a worker will next try to charge it: at `retry_at`, or sooner if there is a new card to try or a
    # blocked charge to repeat.
    collect_at = models.DateTimeField(null=True)
    # Its subscription was cancelled while a payment was in flight. If that payment fails, it is voided.
    void_unless_paid = models.BooleanField(default=False)
    # False until the auditor has checked it in its present state.
    audited = models.BooleanField(default=False, db_default=False)

    class Meta:
        indexes = [
            models.Index(
                fields=["store", "collect_at"],
                condition=models.Q(collect_at__isnull=False),
                name="invoice_due",
            ),
            models.Index(fields=["store", "issued_at"], name="invoice_by_date"),
            models.Index(fields=["store", "paid_at"], name="invoice_by_payment"),
            models.Index(
                fields=["store", "remind_at"],
                condition=models.Q(remind_at__isnull=False),
                name="reminder_due",
            ),
            models.Index(fields=["id"], condition=models.Q(audited=False), name="invoice_to_audit"),
            models.Index(
                fields=["store"],
                condition=models.Q(status="HELD") | models.Q(status="OPEN", pay_by__isnull=False),
                name="invoice_stuck",
            ),
        ]
        constraints = [
            models.UniqueConstraint(fields=["store", "number"], name="invoice_numbered_once"),
            models.UniqueConstraint(
                fields=["period", "kind"],
                condition=~models.Q(status="VOID")
                & ~models.Q(kind__in=("QUANTITY_CHANGE", "ITEM_CHANGE", "ONE_OFF", "THRESHOLD")),
                name="one_live_invoice",
            ),
        ]

    def __str__(self) -> str:
        return format_invoice_reference(self.prefix, self.number)

    @property
    def bills_usage(self) -> bool:
        """Returns whether it ends a period and bills that period's usage. A threshold invoice does not."""
        return self.kind not in self.MID_PERIOD_KINDS

    @property
    def order_id(self) -> str:
        """Returns the id under which the APIs show this invoice as an order."""
        return self.public_id.replace("inv_", "ord_")

    @property
    def amount_due(self) -> int:
        """Returns the total less account credit. This stays the same after the invoice is paid."""
        return self.total - self.credit_applied

    @property
    def amount_paid(self) -> int:
        """Returns the money that was received for it, not counting account credit or subtracting refunds."""
        return self.amount_due - self.carried_on if self.status == self.Status.PAID else 0

    @property
    def amount_outstanding(self) -> int:
        """Returns what is still owed on it, which is 0 once it is paid, carried or void."""
        return self.amount_due if self.payable or self.status == self.Status.HELD else 0

    @property
    def payable(self) -> bool:
        return self.status in (self.Status.OPEN, self.Status.UNCOLLECTIBLE)

    @property
    def credit_notes_in_order(self) -> list["CreditNote"]:
        return sorted(self.credit_notes.all(), key=lambda note: note.number)

    @property
    def seller(self) -> Seller:
        return msgspec.convert(self.seller_fields, Seller)

    @property
    def buyer(self) -> Buyer:
        return msgspec.convert(self.buyer_fields, Buyer)

    @property
    def zone(self) -> str:
        """Returns the time zone in which its dates are printed."""
        return str(self.terms_fields.get("zone", "UTC"))

    @property
    def terms(self) -> bill.BillSettings:
        """Returns the bill settings that it was added up with."""
        return msgspec.convert(self.terms_fields, bill.BillSettings)

    @property
    def bill(self) -> bill.Bill:
        prefetched = "lines" in getattr(self, "_prefetched_objects_cache", ())
        lines = self.lines.all() if prefetched else _LINES.objects(invoice=self.pk)
        return bill.Bill([line.line for line in lines], self.terms, self.subtotal, self.tax_amount)


class InvoiceLine(OftenSaved):
    """One line of an invoice: the stored form of `billing.bill.Line`, which explains the fields."""

    invoice = models.ForeignKey(Invoice, models.PROTECT, related_name="lines")
    kind = models.CharField(max_length=16)
    description = models.TextField()
    amount = AmountField()
    quantity = ExactField()
    detail = models.TextField(blank=True)
    period_start = models.DateTimeField(null=True)
    period_end = models.DateTimeField(null=True)
    price = models.ForeignKey(Price, models.PROTECT, null=True, related_name="+")
    meter = models.ForeignKey(Meter, models.PROTECT, null=True, related_name="+")
    basis = models.JSONField(null=True)
    # These two are stored for reports. `net` is the line's part of the invoice's subtotal. `product` is the
    # product that earned it, and is set only if the line has no price to name one.
    net = AmountField(default=0, db_default=0)
    product = models.ForeignKey(Product, models.PROTECT, null=True, related_name="+", db_index=False)

    class Meta:
        ordering = ["pk"]

    def __str__(self) -> str:
        return self.description

    @property
    def public_id(self) -> str:
        return derived_id("lin", self.pk)

    @property
    def line(self) -> bill.Line:
        fields = {name: getattr(self, name) for name in bill.Line.__struct_fields__}
        fields["kind"] = bill.Kind(self.kind)
        return bill.Line(**fields)

    @property
    def charge(self) -> Charge | None:
        """Returns the rate and quantity behind a usage line, or None for any other line."""
        return msgspec.convert(self.basis, Charge) if self.kind == bill.Kind.USAGE else None


_LINES = Prepared(lambda: InvoiceLine.objects.filter(invoice=placeholder("invoice")))


class CreditNote(models.Model):
    """A document that cancels an invoice, or refunds or credits a part of it."""

    class Reason(models.TextChoices):
        REISSUE = "REISSUE"
        VOID = "VOID"
        REFUND = "REFUND"
        UNUSED_TIME = "UNUSED_TIME"
        CHARGEBACK = "CHARGEBACK"
        VOIDED_EVENTS = "VOIDED_EVENTS"
        # Threshold invoices billed more than their period turned out to cost.
        SURPLUS = "SURPLUS"
        # Undoes an earlier credit note, with negative amounts: a refund has failed, or a lost dispute has
        # been won after all.
        REVERSAL = "REVERSAL"

    # These reasons cancel a whole invoice, and move no money.
    VOIDING = (Reason.VOID, Reason.REISSUE)
    # These reasons give the amount to the customer as account credit.
    TO_CREDITS = (Reason.UNUSED_TIME, Reason.VOIDED_EVENTS, Reason.SURPLUS)

    public_id = public_id("crn")
    store = models.ForeignKey(Store, models.PROTECT, related_name="+", db_index=False)
    invoice = models.ForeignKey(Invoice, models.PROTECT, related_name="credit_notes")
    number = models.PositiveBigIntegerField()
    reason = models.CharField(max_length=16, choices=Reason)
    # Includes tax.
    amount = AmountField()
    # The part of the amount that is tax.
    tax_amount = AmountField()
    issued_at = models.DateTimeField()
    # A credit note is normally attached to the email about its cause, such as a refund. If no email has taken
    # it by this time, it is sent in one of its own. Null if there is nothing more to send.
    mail_at = models.DateTimeField(null=True)

    class Meta:
        indexes = [
            models.Index(
                fields=["store", "mail_at"], condition=models.Q(mail_at__isnull=False), name="credit_note_due"
            )
        ]
        constraints = [models.UniqueConstraint(fields=["store", "number"], name="credit_note_numbered_once")]

    def __str__(self) -> str:
        return format_credit_note_reference(self.number)


class WriteOff(models.Model):
    """An amount that no invoice will collect, because its subscription ended first."""

    store = models.ForeignKey(Store, models.PROTECT, related_name="+")
    subscription = models.ForeignKey(Subscription, models.PROTECT, related_name="write_offs")
    amount = AmountField()
    reason = models.TextField()
    at = models.DateTimeField()

    class Meta:
        verbose_name = "write-off"

    def __str__(self) -> str:
        return self.reason
