"""Delivers the emails in the outbox. Their due times are in real time, never by a sandbox's clock."""

import logging
from datetime import datetime, timedelta
from email.utils import formataddr, parseaddr
from smtplib import SMTPDataError, SMTPRecipientsRefused

from django.conf import settings
from django.core.mail import EmailMultiAlternatives
from django.db import DatabaseError, transaction
from django.db.models import QuerySet

from billing.models import CreditNote, Invoice
from billing.notices.pdf import credit_note_pdf, file_name, invoice_pdf
from subscriptions.models import Email
from subscriptions.outbox import one_line

logger = logging.getLogger(__name__)

MAX_RETRY_DELAY_SECONDS = 900


def due_emails(now: datetime) -> QuerySet[Email]:
    """Returns the emails that are due to be sent.

    If no mail server is configured, nothing is due, and the emails wait in the outbox until there is one.
    """
    return Email.objects.filter(due_at__lte=now) if settings.SEND_EMAIL else Email.objects.none()


def _message(email: Email) -> EmailMultiAlternatives:
    store, sender = email.store, parseaddr(settings.DEFAULT_FROM_EMAIL)[1]
    message = EmailMultiAlternatives(
        email.subject,
        email.text,
        formataddr((one_line(store.name) if store else "Meterbook", sender)),
        [email.to],
        reply_to=[store.support_email] if store and store.support_email else None,
        # The id is the same on every try, so a mail client can drop the duplicate that a crash may cause.
        headers={
            "Message-ID": f"<{email.pk}.{store.public_id if store else 'login'}@{sender.rpartition('@')[2]}>"
        },
    )
    message.attach_alternative(email.html, "text/html")
    if email.attachment:
        invoice = Invoice.objects.get(public_id=email.attachment)
        message.attach(file_name(invoice, "pdf"), invoice_pdf(invoice), "application/pdf")
    for note in CreditNote.objects.filter(public_id__in=email.credit_notes).order_by("number"):
        message.attach(file_name(note, "pdf"), credit_note_pdf(note), "application/pdf")
    return message


def _is_permanent_failure(error: Exception) -> bool:
    """Returns whether the server refused the recipient or the message with a 5xx code, which is final."""
    if isinstance(error, SMTPRecipientsRefused):
        return all(code >= 500 for code, _ in error.recipients.values())
    return isinstance(error, SMTPDataError) and error.smtp_code >= 500


@transaction.atomic
def send_next_email(now: datetime) -> bool:
    """Tries to send the email that has been due longest. Returns False if none is due.

    The row stays locked during the send, so no other worker takes it. It is marked as sent only afterwards,
    so a crash can repeat an email but cannot lose one.

    A temporary failure is retried after 5 seconds, and the delay doubles each time, up to 15 minutes.
    """
    due = due_emails(now).select_related("store").order_by("due_at", "pk")
    if (email := due.select_for_update(skip_locked=True, of=["self"]).first()) is None:
        return False
    try:
        _message(email).send()
        email.due_at = None
        email.sent_at = now
        email.last_error = ""
    except DatabaseError:
        raise
    except Exception as error:
        logger.warning("Email %s was not sent: %s", email.pk, error)
        delay = timedelta(seconds=min(MAX_RETRY_DELAY_SECONDS, 5 * 2 ** min(email.failures, 10)))
        email.due_at = None if _is_permanent_failure(error) else now + delay
        email.failures, email.last_error = email.failures + 1, str(error)[:500]
    email.save()
    return True
