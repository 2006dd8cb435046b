import msgspec
from django.contrib.postgres.fields import ArrayField
from django.db import models

from billing import bill
from catalog.foundation.fields import AmountField, ExactField, derived_id, public_id
from catalog.foundation.prepared import Prepared, given
from catalog.foundation.saving import OftenSaved
from catalog.foundation.steps import step_field
from catalog.models import Meter, Price, Product
from catalog.stores.models import USUAL_PREFIX, Store
from subscriptions.models import Customer, Period, Subscription
from subscriptions.parties import Buyer, Seller
from usage.rating import Charge


def reference(prefix: str, number: int) -> str:
    """An invoice's, as printed. A store's own prefix may go on from another system's, so it gets no zeros."""
    return f"{prefix}{number:06}" if prefix == USUAL_PREFIX else f"{prefix}{number}"


def note_reference(number: int) -> str:
    return f"CN-{number:06}"


class TaxRate(models.Model):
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
    """A row rather than a sequence, so that a rolled-back transaction leaves no gap."""

    store = models.ForeignKey(Store, models.CASCADE, related_name="numberings", db_index=False)
    series = models.CharField(max_length=16)
    last = models.PositiveBigIntegerField()

    class Meta:
        constraints = [models.UniqueConstraint(fields=["store", "series"], name="one_count_per_series")]

    def __str__(self) -> str:
        return f"{self.series} {self.last}"


class Invoice(OftenSaved):
    """Once issued, only its status and how it is being collected ever change."""

    class Kind(models.TextChoices):
        SIGNUP = "SIGNUP"
        RENEWAL = "RENEWAL"
        PLAN_CHANGE = "PLAN_CHANGE"
        QUANTITY_CHANGE = "QUANTITY_CHANGE"
        ITEM_CHANGE = "ITEM_CHANGE"
        CLOSING = "CLOSING"
        ONE_OFF = "ONE_OFF", "One-off"
        THRESHOLD = "THRESHOLD"

    # These are issued inside a period. The others close one, and bill its usage.
    FEES_ONLY = (Kind.SIGNUP, Kind.QUANTITY_CHANGE, Kind.ITEM_CHANGE, Kind.ONE_OFF, Kind.THRESHOLD)
    CHANGES = (Kind.PLAN_CHANGE, Kind.QUANTITY_CHANGE)

    class Status(models.TextChoices):
        OPEN = "OPEN"
        PAID = "PAID"
        CARRIED = "CARRIED"
        HELD = "HELD"
        VOID = "VOID"
        UNCOLLECTIBLE = "UNCOLLECTIBLE"

    public_id = public_id("inv")
    store = models.ForeignKey(Store, models.PROTECT, related_name="+", db_index=False)
    customer = models.ForeignKey(Customer, models.PROTECT, related_name="invoices")
    subscription = models.ForeignKey(Subscription, models.PROTECT, related_name="invoices")
    period = models.ForeignKey(Period, models.PROTECT, related_name="invoices")
    kind = models.CharField(max_length=16, choices=Kind)
    prefix = models.CharField(max_length=20, blank=True, default=USUAL_PREFIX, db_default=USUAL_PREFIX)
    number = models.PositiveBigIntegerField()
    replaces = models.OneToOneField("self", models.PROTECT, null=True, related_name="replacement")
    issued_at = models.DateTimeField()
    period_start = models.DateTimeField()
    period_end = models.DateTimeField()
    seller_fields = models.JSONField()
    buyer_fields = models.JSONField()
    terms_fields = models.JSONField()
    segment_ids = ArrayField(models.BigIntegerField(), default=list)
    currency = models.CharField(max_length=3)
    subtotal = AmountField()
    tax_amount = AmountField()
    # From earlier invoices that were too small to charge. Their tax is already in it.
    carried_amount = AmountField(default=0)
    total = AmountField()
    credit_applied = AmountField(default=0)
    # Set for an invoice that is paid by transfer.
    pay_by = models.DateTimeField(null=True)
    transfer_instructions = models.TextField(blank=True)
    step = step_field()
    # On a change's invoice: what the subscription goes back to if it is not paid. See invoicing.plans.Before.
    before_fields = models.JSONField(null=True)

    status = models.CharField(max_length=16, choices=Status, default=Status.OPEN)
    paid_at = models.DateTimeField(null=True)
    # When it became uncollectible.
    given_up_at = models.DateTimeField(null=True)
    # Of one that is paid by transfer: its next reminder, and its last.
    remind_at = models.DateTimeField(null=True)
    reminded_at = models.DateTimeField(null=True)
    voided_step = models.BigIntegerField(null=True)
    # Of a settled threshold invoice: how much of its lines and of its tax the period turned out not to cost.
    surplus = AmountField(default=0, db_default=0)
    surplus_tax = AmountField(default=0, db_default=0)
    # Of a paid one: the odd units that its gateway could not take, which join the next invoice.
    carried_on = AmountField(default=0, db_default=0)
    dunned = models.BooleanField(default=True)
    # How many charges in a row were blocked on the store's side.
    blocks = models.PositiveIntegerField(default=0, db_default=0)
    failures = models.PositiveSmallIntegerField(default=0)
    first_failed_at = models.DateTimeField(null=True)
    retry_at = models.DateTimeField(null=True)
    # The retry, or sooner when there is a new card to try.
    collect_at = models.DateTimeField(null=True)
    # Its subscription was cancelled while a payment was in flight.
    void_unless_paid = models.BooleanField(default=False)
    # False until the auditor has seen it as it now stands.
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
        return reference(self.prefix, self.number)

    @property
    def bills_usage(self) -> bool:
        return self.kind not in self.FEES_ONLY

    @property
    def order_id(self) -> str:
        return self.public_id.replace("inv_", "ord_")

    @property
    def amount_due(self) -> int:
        return self.total - self.credit_applied

    @property
    def amount_paid(self) -> int:
        return self.amount_due - self.carried_on if self.status == self.Status.PAID else 0

    @property
    def amount_outstanding(self) -> int:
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
        return str(self.terms_fields.get("zone", "UTC"))

    @property
    def terms(self) -> bill.Terms:
        return msgspec.convert(self.terms_fields, bill.Terms)

    @property
    def bill(self) -> bill.Bill:
        prefetched = "lines" in getattr(self, "_prefetched_objects_cache", ())
        lines = self.lines.all() if prefetched else _LINES.objects(invoice=self.pk)
        return bill.Bill([line.line for line in lines], self.terms, self.subtotal, self.tax_amount)


class InvoiceLine(OftenSaved):
    """The stored form of `bill.Line`."""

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
    # For reports: its part of the invoice's subtotal, and the product that earned it if it has no price to say so.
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
        return msgspec.convert(self.basis, Charge) if self.kind == bill.Kind.USAGE else None


_LINES = Prepared(lambda: InvoiceLine.objects.filter(invoice=given("invoice")))


class CreditNote(models.Model):
    class Reason(models.TextChoices):
        REISSUE = "REISSUE"
        VOID = "VOID"
        REFUND = "REFUND"
        UNUSED_TIME = "UNUSED_TIME"
        CHARGEBACK = "CHARGEBACK"
        VOIDED_EVENTS = "VOIDED_EVENTS"
        # Threshold invoices came to more than their period did.
        SURPLUS = "SURPLUS"
        # Its amounts are negative: a refund has failed, or a lost dispute has been won after all.
        REVERSAL = "REVERSAL"

    # These cancel a whole invoice, and move no money.
    VOIDING = (Reason.VOID, Reason.REISSUE)
    # These go to the customer's credits.
    TO_CREDITS = (Reason.UNUSED_TIME, Reason.VOIDED_EVENTS, Reason.SURPLUS)

    public_id = public_id("crn")
    store = models.ForeignKey(Store, models.PROTECT, related_name="+", db_index=False)
    invoice = models.ForeignKey(Invoice, models.PROTECT, related_name="credit_notes")
    number = models.PositiveBigIntegerField()
    reason = models.CharField(max_length=16, choices=Reason)
    amount = AmountField()
    # The part of the amount that is tax.
    tax_amount = AmountField()
    issued_at = models.DateTimeField()
    # It goes with the mail that tells of its cause. If there has been none by this time, it gets its own.
    mail_at = models.DateTimeField(null=True)

    class Meta:
        indexes = [
            models.Index(
                fields=["store", "mail_at"], condition=models.Q(mail_at__isnull=False), name="credit_note_due"
            )
        ]
        constraints = [models.UniqueConstraint(fields=["store", "number"], name="credit_note_numbered_once")]

    def __str__(self) -> str:
        return note_reference(self.number)


class WriteOff(models.Model):
    """An amount that a subscription's end left with no invoice to reach."""

    store = models.ForeignKey(Store, models.PROTECT, related_name="+")
    subscription = models.ForeignKey(Subscription, models.PROTECT, related_name="write_offs")
    amount = AmountField()
    reason = models.TextField()
    at = models.DateTimeField()

    class Meta:
        verbose_name = "write-off"

    def __str__(self) -> str:
        return self.reason
