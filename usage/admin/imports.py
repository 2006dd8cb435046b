from collections.abc import Iterator
from typing import Any

from django import forms
from django.contrib import admin
from django.db.models import QuerySet
from django.http import HttpRequest

from catalog.stores.admin.base import StoreAdmin
from catalog.stores.admin.display import Facts, Notice, Panel, Shown, Table, badge, column, time_column
from catalog.stores.admin.forms import RowForm
from usage.importing.uploads import LARGEST_UPLOAD, queue_upload
from usage.importing.values import Conventions
from usage.models import Upload

NO_GUESS = ("", "Not set: refuse what is ambiguous")


class UploadForm(RowForm):
    file = forms.FileField(
        help_text="CSV, JSON Lines or xlsx, with the columns subscription_id, event_name, quantity, event_at and "
        "external_id. Any other column is metadata. Importing a file twice adds nothing."
    )
    dry_run = forms.BooleanField(
        required=False, initial=True, help_text="Report what would happen, and store nothing."
    )
    decimal_mark = forms.ChoiceField(
        required=False, choices=[NO_GUESS, (".", "Point: 1,500.5"), (",", "Comma: 1.500,5")]
    )
    date_order = forms.ChoiceField(
        required=False,
        choices=[NO_GUESS, ("dmy", "Day first: 31/03/2027"), ("mdy", "Month first: 03/31/2027")],
    )
    timezone = forms.CharField(
        label="Time zone", initial="UTC", help_text="Of times that give no offset, such as Europe/Berlin."
    )


def standing(upload: Upload) -> str:
    if not upload.finished:
        return badge("PROCESSING", f"{upload.percent_read}% read")
    return badge("FAILED") if upload.error else badge("DRY_RUN" if upload.dry_run else "COMPLETED")


@admin.register(Upload)
class UploadAdmin(StoreAdmin):
    form = UploadForm
    fields = ["store", "file", "dry_run", "decimal_mark", "date_order", "timezone"]
    list_display = [
        "name",
        column("Status", standing),
        "accepted",
        "duplicates",
        "rejected",
        time_column("Uploaded", "created_at"),
        "store",
    ]
    list_select_related = ["store"]

    def get_queryset(self, request: HttpRequest) -> QuerySet[Upload]:
        return super().get_queryset(request).defer("content")

    def create(self, request: HttpRequest, fields: dict[str, Any]) -> Upload:
        store = fields.pop("store")
        file = fields.pop("file")
        dry_run = fields.pop("dry_run")
        return queue_upload(
            store, file.name, file.read(LARGEST_UPLOAD + 1), Conventions(**fields), dry_run=dry_run
        )

    def panels(self, request: HttpRequest, row: Upload) -> Iterator[Panel]:
        if not row.finished:
            yield Shown("A worker is importing it", "admin/panels/progress.html", row.percent_read)
        elif row.error:
            yield Notice(f"It could not be imported: {row.error}.", "bad")
        elif row.dry_run:
            yield Notice(
                "This was a dry run, so nothing was stored. Upload the file again without it to import.",
                "info",
            )
        counts = {
            "Accepted": f"{row.accepted:,}",
            "Duplicates": f"{row.duplicates:,}",
            "Rejected": f"{row.rejected:,}",
        }
        yield Facts(row.name, {"Status": standing(row), **counts})
        cut_short = f" (the first {len(row.report):,})" if row.rejected > len(row.report) else ""
        yield Table(f"Rejected rows{cut_short}", ["Line", "Reason"], row.report, "None.")
