"""Credit allocations, which record exactly what each refund or credit takes from an invoice."""

import msgspec
from django.db import models
from msgspec import Struct

from billing.models.invoices import CreditNote, Invoice
from catalog.foundation.database.fields import AmountField
from catalog.foundation.database.sequence_numbers import sequence_number_field
from usage.models import Voiding


class LineShare(Struct, frozen=True, array_like=True):
    """An amount of one invoice line, split into net and tax."""

    # The line's index among the invoice's lines. None stands for the amount carried from earlier invoices.
    line: int | None
    # After the line's part of the discount, and before tax.
    net: int
    tax: int

    @property
    def gross(self) -> int:
        return self.net + self.tax


class CreditAllocation(models.Model):
    """An amount to be refunded or credited, allocated to an invoice's lines and to whatever paid for them.

    Refunds, chargebacks, unused time, voided events and threshold surpluses each have one. From the moment
    that it is reserved, nothing else can return the same money. See `billing.invoicing.credit_notes`.

    A reversal, which records that the money came back to the store after all, has negative amounts.
    """

    class State(models.TextChoices):
        # It waits for the gateway to make the refund, or for a plan change's invoice to be settled.
        RESERVED = "RESERVED"
        # Its credit note has been issued.
        DONE = "DONE"
        # The refund failed or the change was undone, so the amount can be returned some other way.
        DROPPED = "DROPPED"

    invoice = models.ForeignKey(Invoice, models.PROTECT, related_name="repayments")
    reason = models.CharField(max_length=16, choices=CreditNote.Reason)
    state = models.CharField(max_length=16, choices=State, default=State.RESERVED)
    # How much it takes from each line, as a list of `LineShare`.
    share_fields = models.JSONField()
    # How much of the amount had been paid by the invoice's payment.
    from_payment = AmountField()
    # How much had been paid by account credit, as [[grant id, amount], ...].
    from_grants = models.JSONField()
    # For unused time: the invoice of the plan change that freed it, and how much of that invoice it pays. The
    # allocation stays reserved until that invoice is settled.
    pays = models.OneToOneField(Invoice, models.PROTECT, null=True, related_name="unused_time")
    applied = AmountField(default=0)
    credit_note = models.OneToOneField(CreditNote, models.PROTECT, null=True, related_name="repayment")
    # The lost dispute, or the voiding of events, that caused it.
    dispute = models.ForeignKey("Dispute", models.PROTECT, null=True, related_name="repayments")
    voiding = models.ForeignKey(Voiding, models.PROTECT, null=True, related_name="repayments")
    # The sequence numbers at which it was reserved and, if it was, dropped.
    step = sequence_number_field()
    dropped_step = models.BigIntegerField(null=True)

    class Meta:
        db_table = "billing_repayment"

    def __str__(self) -> str:
        return f"{self.amount} of {self.invoice}"

    @property
    def shares(self) -> list[LineShare]:
        return msgspec.convert(self.share_fields, list[LineShare])

    @property
    def amount(self) -> int:
        return sum(share.gross for share in self.shares)

    @property
    def tax_amount(self) -> int:
        return sum(share.tax for share in self.shares)
