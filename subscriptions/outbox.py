"""Writes emails into the outbox, in the transaction of whatever they tell of."""

from collections.abc import Sequence
from datetime import datetime
from typing import NamedTuple

from django.template.loader import render_to_string
from django.utils import timezone

from catalog.foundation.hurry import hurry
from catalog.stores.models import Store
from subscriptions.models import Email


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


def one_line(text: str) -> str:
    """A line break in a name must not start a new header."""
    return " ".join(text.split())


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
) -> None:
    subject = one_line(subject)
    context = {"store": store, "subject": subject, "paragraphs": paragraphs, "button": button}
    context |= {"lines": lines, "totals": totals}
    Email.objects.create(
        store=store,
        to=to,
        subject=subject,
        text=render_to_string("emails/message.txt", context).strip() + "\n",
        html=render_to_string("emails/message.html", context),
        attachment=attachment,
        created_at=now,
        due_at=None if store.sandbox else timezone.now(),
    )
    if not store.sandbox:
        hurry("billing.tasks.send_emails", queue="delivery")
