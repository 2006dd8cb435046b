"""Writes emails into the outbox, in the transaction of whatever they tell of."""

from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime
from typing import Any, NamedTuple

from django.conf import settings
from django.contrib.auth.models import User
from django.core.exceptions import ValidationError
from django.core.validators import validate_email
from django.db.models import QuerySet
from django.template.loader import render_to_string
from django.urls import reverse
from django.utils import timezone

from catalog.foundation.hurry import hurry
from catalog.stores.brand import Brand
from catalog.stores.models import Operator, Store
from subscriptions.models import Customer, Email


class Button(NamedTuple):
    label: str
    url: str


class Row(NamedTuple):
    label: str
    amount: str
    detail: str = ""
    note: str = ""
    strong: bool = False
    link: Button | None = None
    # One for each tier that it reached.
    parts: tuple["Row", ...] = ()


def one_line(text: str) -> str:
    """A line break in a name must not start a new header."""
    return " ".join(text.split())


def _render(context: dict[str, Any]) -> tuple[str, str]:
    text = render_to_string("emails/message.txt", context).strip() + "\n"
    return text, render_to_string("emails/message.html", context)


def mail_login(to: str, subject: str, paragraphs: Sequence[str], button: Button) -> None:
    """From the installation itself."""
    subject, now = one_line(subject), timezone.now()
    text, html = _render({"subject": subject, "paragraphs": paragraphs, "button": button, "brand": Brand()})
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
    context = {"store": store, "subject": subject, "paragraphs": paragraphs, "button": button}
    context |= {"lines": lines, "totals": totals, "brand": Brand.of(store)}
    text, html = _render(context)
    for address in {address.lower(): address for address in (to, *copies, to)}.values():
        Email.objects.create(
            store=store,
            customer=about,
            to=address,
            subject=subject,
            text=text,
            html=html,
            attachment=attachment,
            credit_notes=list(credit_notes),
            created_at=now,
            due_at=None if store.sandbox else timezone.now(),
        )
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
