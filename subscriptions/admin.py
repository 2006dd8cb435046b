"""The admin page for the email outbox."""

from collections.abc import Iterator

from django.contrib import admin
from django.http import HttpRequest

from catalog.stores.admin.base import StoreAdmin
from catalog.stores.admin.display import (
    Facts,
    Notice,
    Panel,
    TemplatePanel,
    badge,
    column,
    format_time,
    time_column,
)
from subscriptions.models import Email


def email_status_badge(email: Email) -> str:
    if email.sent_at:
        return badge("SENT")
    if email.store and email.store.sandbox:
        return badge("SANDBOX", "Kept in the sandbox")
    return badge("PENDING", "Waiting") if email.due_at else badge("FAILED", "Refused")


@admin.register(Email)
class EmailAdmin(StoreAdmin):
    list_display = [
        "subject",
        "to",
        column("Status", email_status_badge),
        time_column("Written", "created_at"),
    ]
    list_select_related = ["store"]
    search_fields = ["to", "subject"]

    def panels(self, request: HttpRequest, row: Email) -> Iterator[Panel]:
        facts = {
            "To": row.to,
            "Status": email_status_badge(row),
            "Written": format_time(row.created_at),
            "Last error": row.last_error or None,
        }
        yield Facts(row.subject, {**facts, "Next try": row.due_at and format_time(row.due_at)})
        if self.may_write(request, row):
            yield TemplatePanel("As the customer sees it", "admin/panels/email.html", row.html)
            yield TemplatePanel("As plain text", "admin/panels/text.html", row.text)
        else:
            yield Notice(
                "Only a manager can read an email, since its links let one act as the customer.", "info"
            )
