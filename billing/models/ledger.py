"""The customer's ledger. `billing.invoicing.ledger` reads and writes it."""

from django.db import models

from billing.models.invoices import CreditNote, Invoice
from catalog.foundation.database.fields import AmountField, public_id
from catalog.foundation.database.sequence_numbers import sequence_number_field
from catalog.stores.models import Store
from subscriptions.models import Customer, Subscription


class LedgerEntry(models.Model):
    """One movement of a customer's account credit, or of an amount carried between invoices.

    Entries are only ever added. A positive amount is in the customer's favour: a grant is positive, and using
    it is negative. Carrying an amount is negative, and invoicing it or writing it off is positive.
    """

    class Kind(models.TextChoices):
        GRANT = "GRANT", "Credit granted"
        USE = "USE", "Credit used"
        RETURN = "RETURN", "Credit given back"
        REVOKE = "REVOKE", "Credit revoked"
        CARRY = "CARRY", "Carried to the next invoice"
        COLLECT = "COLLECT", "Carried amount invoiced"
        WRITE_OFF = "WRITE_OFF", "Carried amount written off"

    # The kinds that concern account credit. The others concern carried amounts.
    CREDIT_KINDS = (Kind.GRANT, Kind.USE, Kind.RETURN, Kind.REVOKE)

    public_id = public_id("led")
    store = models.ForeignKey(Store, models.PROTECT, related_name="+")
    customer = models.ForeignKey(Customer, models.PROTECT, related_name="ledger")
    kind = models.CharField(max_length=16, choices=Kind)
    amount = AmountField()
    currency = models.CharField(max_length=3)
    at = models.DateTimeField()
    note = models.CharField(max_length=256, blank=True)
    # When a grant expires. Null if it never does.
    expires_at = models.DateTimeField(null=True, blank=True)
    # The grant that this entry uses, returns credit to or revokes.
    grant = models.ForeignKey("self", models.PROTECT, null=True, related_name="movements")
    invoice = models.ForeignKey(Invoice, models.PROTECT, null=True, related_name="ledger")
    # Set only for a carried amount, which waits for this subscription's next invoice. Account credit belongs
    # to the customer.
    subscription = models.ForeignKey(Subscription, models.PROTECT, null=True, related_name="+")
    # Set if a credit note gave this credit.
    credit_note = models.ForeignKey(CreditNote, models.PROTECT, null=True, related_name="ledger")
    # Its sequence number.
    step = sequence_number_field()

    class Meta:
        verbose_name_plural = "ledger entries"

    def __str__(self) -> str:
        return self.get_kind_display()
