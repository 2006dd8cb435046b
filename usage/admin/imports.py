"""The admin page that imports events from a file, with a dry run and a form to match the file's columns."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict
from typing import Any

from django import forms
from django.db.models import QuerySet
from django.http import HttpRequest

from catalog.stores.admin.actions import AdminAction
from catalog.stores.admin.base import StoreAdmin
from catalog.stores.admin.display import (
    Facts,
    Notice,
    Panel,
    Table,
    TemplatePanel,
    badge,
    column,
    time_column,
)
from catalog.stores.admin.forms import ActionForm, RowForm, TimeZoneField
from usage.importing.headings import KNOWN_COLUMNS, column_name
from usage.importing.uploads import LARGEST_UPLOAD, can_run_again, queue_upload, run_again
from usage.importing.values import ImportOptions
from usage.models import Upload

NOT_SET_CHOICE = ("", "Not set: refuse what is ambiguous")
# The two choices for a column that is not an event field: keep it as metadata, or ignore it.
METADATA, LEFT_OUT = "+", "-"


class ImportOptionsForm(forms.Form):
    """The settings that say how to read values that are ambiguous, such as 1.500 or 03/04/2027."""

    decimal_mark = forms.ChoiceField(
        required=False, choices=[NOT_SET_CHOICE, (".", "Point: 1,500.5"), (",", "Comma: 1.500,5")]
    )
    date_order = forms.ChoiceField(
        required=False,
        choices=[NOT_SET_CHOICE, ("dmy", "Day first: 31/03/2027"), ("mdy", "Month first: 03/31/2027")],
    )
    timezone = TimeZoneField(label="Time zone", initial="UTC", help_text="Of times that give no offset.")
    encoding = forms.CharField(
        required=False,
        max_length=32,
        help_text="Only if it is not UTF-8, UTF-16 or Windows-1252. Such as cp1251.",
    )
    as_written = forms.BooleanField(
        required=False, help_text="Take values that look changed by a spreadsheet as they stand."
    )


class UploadForm(RowForm, ImportOptionsForm):
    file = forms.FileField(
        help_text=f"CSV, JSON Lines, xlsx or Parquet, also as .gz, of up to {LARGEST_UPLOAD >> 20} MiB. After a dry "
        "run you can match its columns to ours. Importing a file twice adds nothing."
    )
    dry_run = forms.BooleanField(
        required=False, initial=True, help_text="Report what would happen, and store nothing."
    )


def _columns_form(headings: Sequence[str]) -> type[ActionForm]:
    """Returns a form class with the import options and two fields for each column of the file.

    `column_N` says what the column is read as, and `key_N` gives its key if it is kept as metadata.
    """
    event_field_choices = [(name, name) for name in KNOWN_COLUMNS]
    fields: dict[str, Any] = {}
    for index, heading in enumerate(headings):
        read_as = column_name(heading) if column_name(heading) in KNOWN_COLUMNS else "metadata"
        choices = [
            ("", f"By its heading: {read_as}"),
            *event_field_choices,
            (METADATA, "Metadata"),
            (LEFT_OUT, "Leave it out"),
        ]
        fields[f"column_{index}"] = forms.ChoiceField(label=heading, choices=choices, required=False)
        fields[f"key_{index}"] = forms.CharField(
            label=f"Metadata key for {heading}",
            required=False,
            max_length=40,
            help_text="If it is not the heading.",
        )
    form = type("ColumnsForm", (ActionForm, ImportOptionsForm), fields)
    form.field_order = list(fields)  # type: ignore[attr-defined]
    return form


def _match_columns_action(upload: Upload) -> AdminAction:
    """Returns the admin action that says what each column is, and then repeats the dry run.

    The result maps a heading to an event field, to a metadata key, or to "" if the column is ignored. A
    heading that is not in the mapping is read by its own name.
    """
    previous = ImportOptions(**upload.conventions)
    initial = asdict(previous)
    for index, heading in enumerate(upload.headings):
        target = previous.columns.get(heading)
        if target is None:
            continue
        if target in KNOWN_COLUMNS:
            initial[f"column_{index}"] = target
            initial[f"key_{index}"] = ""
        else:
            initial[f"column_{index}"] = METADATA if target else LEFT_OUT
            initial[f"key_{index}"] = target

    def match(**given: Any) -> str:
        columns = {}
        for index, heading in enumerate(upload.headings):
            choice, key = given.pop(f"column_{index}"), given.pop(f"key_{index}")
            if choice == METADATA or (key and not choice):
                # A metadata key that spells an event field would be read as that field, so it gets a suffix.
                default_key = f"{heading} (theirs)" if column_name(heading) in KNOWN_COLUMNS else heading
                columns[heading] = key or default_key
            elif choice:
                columns[heading] = "" if choice == LEFT_OUT else choice
        run_again(upload, ImportOptions(**given, columns=columns), dry_run=True)
        return "The file is being read again, as a dry run."

    explanation = (
        "Say what each column is. The file is then read again as a dry run, so nothing is stored yet."
    )
    return AdminAction(
        "match", "Match columns", lambda: explanation, match, _columns_form(upload.headings), initial
    )


def upload_status_badge(upload: Upload) -> str:
    if not upload.finished:
        return badge("PROCESSING", f"{upload.percent_read}% read")
    if upload.undone_at:
        return badge("VOID", "Undone")
    if upload.error:
        return badge("FAILED")
    return badge("DRY_RUN" if upload.dry_run else "COMPLETED")


class UploadAdmin(StoreAdmin):
    """The page for imported files.

    This class is not registered. `billing` registers a subclass, which adds the action that undoes an import.
    """

    form = UploadForm
    fields = ["store", "file", "dry_run", *ImportOptionsForm.base_fields]
    list_display = [
        "name",
        column("Status", upload_status_badge),
        "accepted",
        "duplicates",
        "rejected",
        time_column("Uploaded", "created_at"),
    ]
    list_select_related = ["store"]

    def get_queryset(self, request: HttpRequest) -> QuerySet[Upload]:
        return super().get_queryset(request).defer("content")

    def create(self, request: HttpRequest, fields: dict[str, Any]) -> Upload:
        store = fields.pop("store")
        file = fields.pop("file")
        dry_run = fields.pop("dry_run")
        return queue_upload(
            store, file.name, file.read(LARGEST_UPLOAD + 1), ImportOptions(**fields), dry_run=dry_run
        )

    def panels(self, request: HttpRequest, row: Upload) -> Iterator[Panel]:
        if not row.finished:
            yield TemplatePanel("A worker is importing it", "admin/panels/progress.html", row.percent_read)
        elif row.error:
            yield Notice(f"It could not be imported: {row.error}.", "bad")
        elif row.dry_run:
            advice = (
                "Choose Import if it was read rightly."
                if can_run_again(row)
                else "The file is no longer kept."
            )
            yield Notice(f"This was a dry run, so nothing was stored. {advice}", "info")
        counts = {
            "Accepted": f"{row.accepted:,}",
            "Duplicates": f"{row.duplicates:,}",
            "Rejected": f"{row.rejected:,}",
        }
        yield Facts(row.name, {"Status": upload_status_badge(row), **counts})
        if row.first_rows:
            sample_rows = [
                ["—" if cell in (None, "") else cell for cell in cells] for cells in row.first_rows
            ]
            columns = ["Line", "For", "Event", "Quantity", "Time (UTC)", "Id", "Metadata", "Result"]
            yield Table("The first rows, as they were understood", columns, sample_rows)
        truncation_note = f" (the first {len(row.report):,})" if row.rejected > len(row.report) else ""
        yield Table(f"Rejected rows{truncation_note}", ["Line", "Reason"], row.report, "None.")

    def row_actions(self, request: HttpRequest, row: Upload) -> Iterator[AdminAction]:
        def import_file() -> str:
            run_again(row, ImportOptions(**row.conventions), dry_run=False)
            return "The file is being imported."

        if can_run_again(row):
            if row.dry_run and not row.error:
                explanation = (
                    f"{row.accepted:,} events will be stored and billed, and {row.rejected:,} rows left out."
                )
                yield AdminAction("import", "Import", lambda: explanation, import_file)
            yield _match_columns_action(row)
