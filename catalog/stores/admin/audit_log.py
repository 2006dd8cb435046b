"""Who changed what, by name, with what it was before."""

import re
from collections.abc import Iterator, Sequence
from typing import Any

from django.contrib import admin
from django.http import HttpRequest
from django.utils.html import format_html_join
from django.utils.safestring import mark_safe
from django.utils.text import capfirst

from catalog.foundation.names import name_of
from catalog.stores.admin.base import StoreAdmin
from catalog.stores.admin.display import Facts, Panel, Table, column, link, time_column, when
from catalog.stores.admin.ids import rows_with_ids
from catalog.stores.models import AuditEntry

_IDS = re.compile(r"[a-z]+_[0-9a-v]{24}")
LISTED = 4
# What was given with a change, and shows in no field's before and after.
BESIDE_CHANGES = ("Applies to", "Effective at", "Logo")


def _put_in_names(request: HttpRequest, entries: Sequence[Any]) -> None:
    """Names are looked up and not stored, so that erasing a customer also takes theirs out of the log."""
    ids = {each for entry in entries for each in _IDS.findall(f"{entry.actor} {entry.action} {entry.target}")}
    rows = rows_with_ids(request, ids)

    def named(text: str) -> str:
        return _IDS.sub(lambda found: f"“{name_of(rows[found[0]])}”" if found[0] in rows else found[0], text)

    for entry in entries:
        target = entry.target or next(iter(_IDS.findall(entry.action)), "")
        entry.who, entry.did = (
            capfirst(named(re.sub(r" \(stk_\w+\)$", "", entry.actor))),
            capfirst(named(entry.action)),
        )
        entry.whom = link(rows[target]) if target in rows else target or "—"


def _summary(entry: AuditEntry) -> str:
    said = [f"{what}: {before or 'none'} → {after or 'none'}" for what, before, after in entry.changes]
    said += [
        f"{what}: {value}"
        for what, value in _given(entry).items()
        if not entry.changes or what in BESIDE_CHANGES
    ]
    more = [f"and {len(said) - LISTED} more"] * (len(said) > LISTED)
    return format_html_join(mark_safe("<br>"), "{}", ([line] for line in (*said[:LISTED], *more)))


def _given(entry: AuditEntry) -> dict[str, object]:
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
        listed = super().get_changelist_instance(request)
        _put_in_names(request, listed.result_list)
        return listed

    def panels(self, request: HttpRequest, row: Any) -> Iterator[Panel]:
        _put_in_names(request, [row])
        yield Facts("Entry", {"When": when(row.at), "Who": row.who, "Did": row.did, "To": row.whom})
        if given := _given(row):
            yield Facts("With these values", given)
        if row.changes:
            yield Table(
                "What changed",
                ["Field", "Before", "After"],
                [[c or "—" for c in each] for each in row.changes],
            )


@name_of.register
def _entry(row: AuditEntry) -> str:
    return f"Entry of {when(row.at)}"
