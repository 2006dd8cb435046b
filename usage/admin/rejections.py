"""The admin page for the latest events that ingest has rejected."""

from collections.abc import Iterator

from django.contrib import admin
from django.http import HttpRequest

from catalog.stores.admin.base import StoreAdmin
from catalog.stores.admin.display import Facts, Panel, format_time, time_column
from usage.models import Rejection


@admin.register(Rejection)
class RejectionAdmin(StoreAdmin):
    list_display = [
        time_column("Received", "at"),
        "reason",
        "event_name",
        "external_id",
        "addressed_to",
    ]
    list_select_related = ["store"]
    search_fields = ["=external_id", "=addressed_to", "event_name", "reason"]

    def panels(self, request: HttpRequest, row: Rejection) -> Iterator[Panel]:
        identifiers = {
            "Event name": row.event_name,
            "External id": row.external_id,
            "Addressed to": row.addressed_to,
        }
        yield Facts("Rejected event", {"Reason": row.reason, **identifiers, "Received": format_time(row.at)})
