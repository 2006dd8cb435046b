"""The audit log's admin pages, which show who changed what, and each field's value before and after."""

import re
from collections.abc import Iterator, Sequence
from typing import Any

from django.contrib import admin
from django.http import HttpRequest
from django.utils.html import format_html_join
from django.utils.safestring import mark_safe
from django.utils.text import capfirst

from catalog.foundation.formats.display_names import display_name
from catalog.stores.admin.base import StoreAdmin
from catalog.stores.admin.display import Facts, Panel, Table, column, format_time, link, time_column
from catalog.stores.admin.ids import rows_by_public_id
from catalog.stores.models import AuditEntry

_PUBLIC_ID = re.compile(r"[a-z]+_[0-9a-v]{24}")
MAX_SUMMARY_LINES = 4
# A summary that lists changed fields leaves out the values that were entered, since it would repeat them.
# These values are listed anyway, because no field's before and after shows them.
DETAILS_LISTED_WITH_CHANGES = ("Applies to", "Effective at", "Logo")


def _attach_display_names(request: HttpRequest, entries: Sequence[Any]) -> None:
    """Sets `who`, `did` and `whom` on each entry: its actor, action and target, with names in place of ids.

    The log stores ids and looks the names up here, so erasing a customer also removes their name from it.
    """
    ids: set[str] = set()
    for entry in entries:
        ids.update(_PUBLIC_ID.findall(f"{entry.actor} {entry.action} {entry.target}"))
    rows = rows_by_public_id(request, ids)

    def name_for(match: re.Match[str]) -> str:
        public_id = match[0]
        return f"“{display_name(rows[public_id])}”" if public_id in rows else public_id

    for entry in entries:
        actor_without_token_id = re.sub(r" \(stk_\w+\)$", "", entry.actor)
        entry.who = capfirst(_PUBLIC_ID.sub(name_for, actor_without_token_id))
        entry.did = capfirst(_PUBLIC_ID.sub(name_for, entry.action))
        # An entry with no target may still mention a row in its action's text.
        target = entry.target or next(iter(_PUBLIC_ID.findall(entry.action)), "")
        if target in rows:
            entry.whom = link(rows[target])
        else:
            entry.whom = target or "—"


def _summary(entry: AuditEntry) -> str:
    """Returns the HTML of the list's "Change" column: the first few changed fields or entered values."""
    lines = [f"{what}: {before or 'none'} → {after or 'none'}" for what, before, after in entry.changes]
    for what, value in _entered_values(entry).items():
        if not entry.changes or what in DETAILS_LISTED_WITH_CHANGES:
            lines.append(f"{what}: {value}")
    if len(lines) > MAX_SUMMARY_LINES:
        lines = [*lines[:MAX_SUMMARY_LINES], f"and {len(lines) - MAX_SUMMARY_LINES} more"]
    return format_html_join(mark_safe("<br>"), "{}", ([line] for line in lines))


def _entered_values(entry: AuditEntry) -> dict[str, object]:
    """Returns the non-empty values that were submitted with the change, under readable labels."""
    return {capfirst(name.replace("_", " ")): value for name, value in entry.details.items() if value}


@admin.register(AuditEntry)
class AuditAdmin(StoreAdmin):
    list_display = [
        time_column("When", "at"),
        column("Who", lambda entry: entry.who, "actor"),
        column("Did", lambda entry: entry.did),
        column("To", lambda entry: entry.whom),
        column("Change", _summary),
    ]
    search_fields = ["actor", "action", "target"]

    def get_changelist_instance(self, request: HttpRequest) -> Any:
        changelist = super().get_changelist_instance(request)
        _attach_display_names(request, changelist.result_list)
        return changelist

    def panels(self, request: HttpRequest, row: Any) -> Iterator[Panel]:
        _attach_display_names(request, [row])
        yield Facts("Entry", {"When": format_time(row.at), "Who": row.who, "Did": row.did, "To": row.whom})
        if entered := _entered_values(row):
            yield Facts("With these values", entered)
        if row.changes:
            yield Table(
                "What changed",
                ["Field", "Before", "After"],
                [[cell or "—" for cell in change] for change in row.changes],
            )


@display_name.register
def _entry_name(row: AuditEntry) -> str:
    return f"Entry of {format_time(row.at)}"
