from collections.abc import Iterator, Sequence
from dataclasses import asdict
from typing import Any

from django import forms
from django.db.models import QuerySet
from django.http import HttpRequest

from catalog.stores.admin.acts import Act
from catalog.stores.admin.base import StoreAdmin
from catalog.stores.admin.display import Facts, Notice, Panel, Shown, Table, badge, column, time_column
from catalog.stores.admin.forms import ActForm, RowForm, ZoneField
from usage.importing.headings import OURS, column_name
from usage.importing.uploads import LARGEST_UPLOAD, can_run_again, queue_upload, run_again
from usage.importing.values import Conventions
from usage.models import Upload

NO_GUESS = ("", "Not set: refuse what is ambiguous")
METADATA, LEFT_OUT = "+", "-"


class Options(forms.Form):
    decimal_mark = forms.ChoiceField(
        required=False, choices=[NO_GUESS, (".", "Point: 1,500.5"), (",", "Comma: 1.500,5")]
    )
    date_order = forms.ChoiceField(
        required=False,
        choices=[NO_GUESS, ("dmy", "Day first: 31/03/2027"), ("mdy", "Month first: 03/31/2027")],
    )
    timezone = ZoneField(label="Time zone", initial="UTC", help_text="Of times that give no offset.")
    encoding = forms.CharField(
        required=False,
        max_length=32,
        help_text="Only if it is not UTF-8, UTF-16 or Windows-1252. Such as cp1251.",
    )
    as_written = forms.BooleanField(
        required=False, help_text="Take values that look changed by a spreadsheet as they stand."
    )


class UploadForm(RowForm, Options):
    file = forms.FileField(
        help_text=f"CSV, JSON Lines, xlsx or Parquet, also as .gz, of up to {LARGEST_UPLOAD >> 20} MiB. After a dry "
        "run you can match its columns to ours. Importing a file twice adds nothing."
    )
    dry_run = forms.BooleanField(
        required=False, initial=True, help_text="Report what would happen, and store nothing."
    )


def _columns_form(headings: Sequence[str]) -> type[ActForm]:
    ours = [(name, name) for name in OURS]
    fields: dict[str, Any] = {}
    for at, heading in enumerate(headings):
        read_as = column_name(heading) if column_name(heading) in OURS else "metadata"
        choices = [
            ("", f"By its heading: {read_as}"),
            *ours,
            (METADATA, "Metadata"),
            (LEFT_OUT, "Leave it out"),
        ]
        fields[f"column_{at}"] = forms.ChoiceField(label=heading, choices=choices, required=False)
        fields[f"key_{at}"] = forms.CharField(
            label=f"Metadata key for {heading}",
            required=False,
            max_length=40,
            help_text="If it is not the heading.",
        )
    form = type("ColumnsForm", (ActForm, Options), fields)
    form.field_order = list(fields)  # type: ignore[attr-defined]
    return form


def _matching(upload: Upload) -> Act:
    before = Conventions(**upload.conventions)
    initial = asdict(before)
    for at, heading in enumerate(upload.headings):
        if (ours := before.columns.get(heading)) is not None:
            initial[f"column_{at}"] = ours if ours in OURS else METADATA if ours else LEFT_OUT
            initial[f"key_{at}"] = "" if ours in OURS else ours

    def match(**given: Any) -> str:
        columns = {}
        for at, heading in enumerate(upload.headings):
            choice, key = given.pop(f"column_{at}"), given.pop(f"key_{at}")
            if choice == METADATA or (key and not choice):
                columns[heading] = key or (f"{heading} (theirs)" if column_name(heading) in OURS else heading)
            elif choice:
                columns[heading] = "" if choice == LEFT_OUT else choice
        run_again(upload, Conventions(**given, columns=columns), dry_run=True)
        return "The file is being read again, as a dry run."

    words = "Say what each column is. The file is then read again as a dry run, so nothing is stored yet."
    return Act("match", "Match columns", lambda: words, match, _columns_form(upload.headings), initial)


def standing(upload: Upload) -> str:
    if not upload.finished:
        return badge("PROCESSING", f"{upload.percent_read}% read")
    if upload.undone_at:
        return badge("VOID", "Undone")
    return badge("FAILED") if upload.error else badge("DRY_RUN" if upload.dry_run else "COMPLETED")


class UploadAdmin(StoreAdmin):
    """Billing registers it, with the button that undoes an import."""

    form = UploadForm
    fields = ["store", "file", "dry_run", *Options.base_fields]
    list_display = [
        "name",
        column("Status", standing),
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
            store, file.name, file.read(LARGEST_UPLOAD + 1), Conventions(**fields), dry_run=dry_run
        )

    def panels(self, request: HttpRequest, row: Upload) -> Iterator[Panel]:
        if not row.finished:
            yield Shown("A worker is importing it", "admin/panels/progress.html", row.percent_read)
        elif row.error:
            yield Notice(f"It could not be imported: {row.error}.", "bad")
        elif row.dry_run:
            then = (
                "Choose Import if it was read rightly."
                if can_run_again(row)
                else "The file is no longer kept."
            )
            yield Notice(f"This was a dry run, so nothing was stored. {then}", "info")
        counts = {
            "Accepted": f"{row.accepted:,}",
            "Duplicates": f"{row.duplicates:,}",
            "Rejected": f"{row.rejected:,}",
        }
        yield Facts(row.name, {"Status": standing(row), **counts})
        if row.first_rows:
            shown = [["—" if cell in (None, "") else cell for cell in cells] for cells in row.first_rows]
            columns = ["Line", "For", "Event", "Quantity", "Time (UTC)", "Id", "Metadata", "Result"]
            yield Table("The first rows, as they were understood", columns, shown)
        cut_short = f" (the first {len(row.report):,})" if row.rejected > len(row.report) else ""
        yield Table(f"Rejected rows{cut_short}", ["Line", "Reason"], row.report, "None.")

    def acts(self, request: HttpRequest, row: Upload) -> Iterator[Act]:
        def for_real() -> str:
            run_again(row, Conventions(**row.conventions), dry_run=False)
            return "The file is being imported."

        if can_run_again(row):
            if row.dry_run and not row.error:
                words = (
                    f"{row.accepted:,} events will be stored and billed, and {row.rejected:,} rows left out."
                )
                yield Act("import", "Import", lambda: words, for_real)
            yield _matching(row)
