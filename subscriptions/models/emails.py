"""The mail outbox."""

from typing import Any, Self

import msgspec
from django.contrib.postgres.fields import ArrayField
from django.db import models

from catalog.foundation.database.prepared_saves import OftenSaved
from catalog.stores.models import Store
from subscriptions.email_content import EmailContent
from subscriptions.models.customers import Customer


class Email(OftenSaved):
    """An email in the outbox, sent or not. A sandbox's mail is kept here to be read, and is never due."""

    # Null for mail about a login, which no store's operators may read.
    store = models.ForeignKey(Store, models.CASCADE, null=True, related_name="+")
    # The customer that it is to or about, so that it can be erased with them.
    customer = models.ForeignKey(Customer, models.CASCADE, null=True, related_name="+", db_constraint=False)
    to = models.EmailField()
    subject = models.TextField()
    text = models.TextField()
    html = models.TextField()
    # The `EmailContent` from which `text` and `html` are rendered when the row is read. Storing this instead
    # of those two means that no renewal waits for a template.
    letter = models.JSONField(null=True)
    # The id of the invoice whose PDF is attached.
    attachment = models.CharField(max_length=48, blank=True)
    # The ids of the credit notes whose PDFs are attached.
    credit_notes = ArrayField(models.CharField(max_length=48), default=list, db_default=[])
    created_at = models.DateTimeField()
    # When to try to send it, by the real clock. Null if no try is planned.
    due_at = models.DateTimeField(null=True)
    sent_at = models.DateTimeField(null=True)
    failures = models.PositiveIntegerField(default=0)
    last_error = models.TextField(blank=True)

    class Meta:
        indexes = [
            models.Index(fields=["due_at"], condition=models.Q(due_at__isnull=False), name="email_due"),
            models.Index(
                fields=["store"], condition=models.Q(failures__gt=0, sent_at=None), name="email_stuck"
            ),
        ]

    def __str__(self) -> str:
        return self.subject

    @classmethod
    def from_db(cls, *arguments: Any, **options: Any) -> Self:
        """Loads a row, and renders its text and HTML if only its content was stored."""
        email = super().from_db(*arguments, **options)
        if vars(email).get("letter"):
            email.text, email.html = msgspec.convert(email.letter, EmailContent).render()
            email.letter = None
        return email
