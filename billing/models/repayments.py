import msgspec
from django.db import models
from msgspec import Struct

from billing.models.invoices import CreditNote, Invoice
from catalog.foundation.fields import AmountField
from catalog.foundation.steps import step_field
from usage.models import Voiding


class Share(Struct, frozen=True, array_like=True):
    """So much of one line of an invoice."""

    # Its index among the invoice's lines. None is the amount carried from earlier invoices.
    line: int | None
    # After the line's part of the discount, and before tax.
    net: int
    tax: int

    @property
    def gross(self) -> int:
        return self.net + self.tax


class Repayment(models.Model):
    """Money going back from a paid invoice. From the moment it is reserved, nothing else can return the same.

    A reversal, which takes back money that never left after all, has negative amounts.
    """

    class State(models.TextChoices):
        RESERVED = "RESERVED"
        DONE = "DONE"
        DROPPED = "DROPPED"

    invoice = models.ForeignKey(Invoice, models.PROTECT, related_name="repayments")
    reason = models.CharField(max_length=16, choices=CreditNote.Reason)
    state = models.CharField(max_length=16, choices=State, default=State.RESERVED)
    share_fields = models.JSONField()
    # What had paid for it: the invoice's payment, and grants as [[id, amount], ...].
    from_payment = AmountField()
    from_grants = models.JSONField()
    # Unused time goes first to the invoice of the change that freed it, and waits for that to be settled.
    pays = models.OneToOneField(Invoice, models.PROTECT, null=True, related_name="unused_time")
    applied = AmountField(default=0)
    credit_note = models.OneToOneField(CreditNote, models.PROTECT, null=True, related_name="repayment")
    dispute = models.ForeignKey("Dispute", models.PROTECT, null=True, related_name="repayments")
    voiding = models.ForeignKey(Voiding, models.PROTECT, null=True, related_name="repayments")
    step = step_field()
    dropped_step = models.BigIntegerField(null=True)

    def __str__(self) -> str:
        return f"{self.amount} of {self.invoice}"

    @property
    def shares(self) -> list[Share]:
        return msgspec.convert(self.share_fields, list[Share])

    @property
    def amount(self) -> int:
        return sum(share.gross for share in self.shares)

    @property
    def tax_amount(self) -> int:
        return sum(share.tax for share in self.shares)
