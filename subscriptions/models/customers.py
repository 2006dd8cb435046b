"""Customers and their saved cards."""

import msgspec
from django.contrib.postgres.fields import ArrayField
from django.contrib.postgres.validators import ArrayMaxLengthValidator
from django.db import models
from django.db.models.functions import Upper

from catalog.foundation.database.fields import public_id
from catalog.stores.models import Store
from subscriptions.parties import Address, Buyer


class Customer(models.Model):
    """A person or company that a store bills."""

    id = models.AutoField(primary_key=True)
    public_id = public_id("cus")
    store = models.ForeignKey(Store, models.PROTECT)
    external_id = models.CharField(max_length=128, blank=True, help_text="Your own id, unique in the store.")
    email = models.EmailField()
    billing_email = models.EmailField(blank=True, help_text="Invoices go here instead, if set.")
    first_name = models.CharField(max_length=256, blank=True)
    last_name = models.CharField(max_length=256, blank=True)
    company = models.CharField(max_length=256, blank=True)
    phone = models.CharField(max_length=64, blank=True)
    address_fields = models.JSONField(default=dict, blank=True)
    tax_id = models.CharField(max_length=128, blank=True)
    tax_exempt = models.BooleanField(default=False, db_default=False)
    tax_exempt_reason = models.CharField(
        max_length=256, blank=True, default="", db_default="", help_text="Printed on their invoices."
    )
    invoice_emails = ArrayField(
        models.EmailField(),
        default=list,
        db_default=[],
        blank=True,
        validators=[ArrayMaxLengthValidator(10)],
        help_text="These get a copy of each mail about an invoice or a credit note. Separate them with commas.",
    )
    metadata = models.JSONField(default=dict, blank=True)
    # Signed into the links that act for the customer. It is raised when their email changes, so that older
    # links stop working.
    link_version = models.PositiveIntegerField(default=0, db_default=0, editable=False)
    default_card = models.ForeignKey("Card", models.PROTECT, null=True, blank=True, related_name="+")
    created_at = models.DateTimeField(editable=False)
    updated_at = models.DateTimeField(editable=False)
    # When their personal data was erased. The row itself stays, since invoices refer to it.
    erased_at = models.DateTimeField(null=True, blank=True, editable=False)

    class Meta:
        indexes = [
            models.Index("store", Upper("email"), name="customer_by_email"),
            models.Index(fields=["store", "created_at", "id"], name="customer_by_date"),
        ]
        constraints = [
            models.UniqueConstraint(
                fields=["store", "external_id"],
                condition=~models.Q(external_id=""),
                name="external_id_in_use",
            )
        ]

    def __str__(self) -> str:
        return self.company or self.name or self.email or "Erased customer"

    @property
    def name(self) -> str:
        return f"{self.first_name} {self.last_name}".strip()

    @name.setter
    def name(self, name: str) -> None:
        self.first_name, _, self.last_name = name.strip().partition(" ")

    @property
    def address(self) -> Address:
        return msgspec.convert(self.address_fields, Address)

    @address.setter
    def address(self, address: Address) -> None:
        self.address_fields = msgspec.to_builtins(
            msgspec.structs.replace(address, country=address.country.upper())
        )

    @property
    def buyer(self) -> Buyer:
        """Returns the customer's details as an invoice prints them."""
        return Buyer(self.company or self.name, self.billing_email or self.email, self.address, self.tax_id)


class Card(models.Model):
    """A payment method that is saved at a gateway. Its full number never reaches us."""

    public_id = public_id("pmm")
    store = models.ForeignKey(Store, models.PROTECT, related_name="+")
    customer = models.ForeignKey(Customer, models.PROTECT, related_name="cards")
    # The gateway's ids for the card, and for its own record of the customer.
    reference = models.CharField(max_length=255)
    gateway_customer = models.CharField(max_length=255, blank=True)
    brand = models.CharField(max_length=32)
    last_four = models.CharField(max_length=4)
    exp_month = models.PositiveSmallIntegerField()
    exp_year = models.PositiveSmallIntegerField()
    # Set when the issuer says never to try the card again, or the gateway no longer has it.
    declined_for_good = models.BooleanField(default=False)
    removed_at = models.DateTimeField(null=True)
    created_at = models.DateTimeField()

    class Meta:
        verbose_name = "payment method"

    def __str__(self) -> str:
        return f"{self.brand.title()} ending in {self.last_four}"
