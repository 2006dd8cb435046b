"""Writes emails into the outbox, from which a worker sends them.

An email is written in the transaction of the change that it reports, so it is sent only if that commits.
"""

from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime

import msgspec
from django.conf import settings
from django.contrib.auth.models import User
from django.core.exceptions import ValidationError
from django.core.validators import validate_email
from django.db.models import QuerySet
from django.urls import reverse
from django.utils import timezone

from catalog.foundation.database.prepared_saves import as_base_type
from catalog.foundation.workers.enqueueing import enqueue_on_commit
from catalog.stores.brand import Brand
from catalog.stores.models import Operator, Store
from subscriptions.email_content import AmountRow, Button, EmailContent, Sender
from subscriptions.models import Customer, Email


def one_line(text: str) -> str:
    """Collapses all whitespace, so that a line break in a name cannot start a new email header."""
    return " ".join(text.split())


def mail_login(to: str, subject: str, paragraphs: Sequence[str], button: Button) -> None:
    """Queues an email about an operator's login, such as an invitation.

    It comes from the installation and belongs to no store, since a store's operators can read its outbox.
    """
    subject, now = one_line(subject), timezone.now()
    text, html = EmailContent(subject, paragraphs, Brand(), button=button).render()
    Email.objects.create(to=to, subject=subject, text=text, html=html, created_at=now, due_at=now)
    enqueue_on_commit("billing.tasks.send_emails", queue="delivery")


def queue_email(
    store: Store,
    to: str,
    subject: str,
    paragraphs: Sequence[str],
    now: datetime,
    *,
    lines: Sequence[AmountRow] = (),
    totals: Sequence[AmountRow] = (),
    button: Button | None = None,
    attachment: str = "",
    about: Customer | None = None,
    credit_notes: Sequence[str] = (),
    copies: Sequence[str] = (),
) -> None:
    """Queues an email from the store, once for each recipient. A sandbox's email is kept but never sent.

    `about` is the customer that it is to or about. The email is erased with them, and none is queued if they
    have already been erased. `attachment` is the id of an invoice, and `credit_notes` are the ids of credit
    notes, whose PDFs are attached. `copies` are further recipients.
    """
    if about and about.erased_at:
        return
    subject = one_line(subject)
    sender = Sender(store.name, store.support_email)
    letter = EmailContent(subject, paragraphs, Brand.of(store), sender, button, lines, totals)
    # Rendering is normally put off until the email is read. One that is linked to no customer is rendered
    # now, because erasing a customer has to search its text.
    text, html = ("", "") if about else letter.render()
    # Addresses that differ only in case get one email, and the main recipient's spelling wins.
    recipients = {address.lower(): address for address in (to, *copies)}
    recipients[to.lower()] = to
    for address in recipients.values():
        Email(
            store=store,
            customer=about,
            to=address,
            subject=subject,
            text=text,
            html=html,
            letter=msgspec.to_builtins(letter, enc_hook=as_base_type) if about else None,
            attachment=attachment,
            credit_notes=list(credit_notes),
            created_at=now,
            due_at=None if store.sandbox else timezone.now(),
        ).save()
    if not store.sandbox:
        enqueue_on_commit("billing.tasks.send_emails", queue="delivery")


def mail_operators(
    store: Store,
    subject: str,
    paragraphs: Sequence[str],
    now: datetime,
    *,
    about: Customer | None = None,
    button: Button | None = None,
) -> None:
    """Emails the store's support address and its managers or, if it has neither, the superusers."""
    logins = User.objects.filter(is_active=True)
    managers = logins.filter(operates__store=store, operates__role=Operator.Role.MANAGER)
    addresses = _addresses(managers)
    if store.support_email:
        addresses.add(store.support_email.lower())
    button = button or Button(
        "Open the dashboard", f"{settings.PUBLIC_URL}{reverse('admin:index')}?store={store.pk}"
    )
    for address in sorted(addresses or _addresses(logins.filter(is_superuser=True))):
        queue_email(store, address, subject, paragraphs, now, button=button, about=about)


def _addresses(logins: QuerySet[User]) -> set[str]:
    """Returns the logins' valid email addresses. The username is tried for a login that has no email."""
    found = set()
    for email, name in logins.values_list("email", "username"):
        with suppress(ValidationError):
            validate_email(email or name)
            found.add((email or name).lower())
    return found
