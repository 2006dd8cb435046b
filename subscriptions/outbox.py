"""Writes emails into the outbox, in the transaction of whatever they tell of."""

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

from catalog.foundation.hurry import hurry
from catalog.foundation.saving import as_base_type
from catalog.stores.brand import Brand
from catalog.stores.models import Operator, Store
from subscriptions.letters import Button as Button
from subscriptions.letters import Letter, Sender
from subscriptions.letters import Row as Row
from subscriptions.models import Customer, Email


def one_line(text: str) -> str:
    """A line break in a name must not start a new header."""
    return " ".join(text.split())


def mail_login(to: str, subject: str, paragraphs: Sequence[str], button: Button) -> None:
    """From the installation itself."""
    subject, now = one_line(subject), timezone.now()
    text, html = Letter(subject, paragraphs, Brand(), button=button).render()
    Email.objects.create(to=to, subject=subject, text=text, html=html, created_at=now, due_at=now)
    hurry("billing.tasks.send_emails", queue="delivery")


def queue_email(
    store: Store,
    to: str,
    subject: str,
    paragraphs: Sequence[str],
    now: datetime,
    *,
    lines: Sequence[Row] = (),
    totals: Sequence[Row] = (),
    button: Button | None = None,
    attachment: str = "",
    about: Customer | None = None,
    credit_notes: Sequence[str] = (),
    copies: Sequence[str] = (),
) -> None:
    if about and about.erased_at:
        return
    subject = one_line(subject)
    sender = Sender(store.name, store.support_email)
    letter = Letter(subject, paragraphs, Brand.of(store), sender, button, lines, totals)
    # Erasure searches the text of mail that is filed under nobody.
    text, html = ("", "") if about else letter.render()
    for address in {address.lower(): address for address in (to, *copies, to)}.values():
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
        hurry("billing.tasks.send_emails", queue="delivery")


def mail_operators(
    store: Store,
    subject: str,
    paragraphs: Sequence[str],
    now: datetime,
    *,
    about: Customer | None = None,
    button: Button | None = None,
) -> None:
    """To the support address and the store's managers or, failing those, to the superusers."""
    logins = User.objects.filter(is_active=True)
    managers = logins.filter(operates__store=store, operates__role=Operator.Role.MANAGER)
    addresses = _addresses(managers) | ({store.support_email.lower()} - {""})
    button = button or Button(
        "Open the dashboard", f"{settings.PUBLIC_URL}{reverse('admin:index')}?store={store.pk}"
    )
    for address in sorted(addresses or _addresses(logins.filter(is_superuser=True))):
        queue_email(store, address, subject, paragraphs, now, button=button, about=about)


def _addresses(logins: QuerySet[User]) -> set[str]:
    """A login's name serves where it is an address."""
    found = set()
    for email, name in logins.values_list("email", "username"):
        with suppress(ValidationError):
            validate_email(email or name)
            found.add((email or name).lower())
    return found
