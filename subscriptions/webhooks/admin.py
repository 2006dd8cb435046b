"""The admin pages for webhook endpoints and their deliveries."""

import json
from collections.abc import Iterator
from typing import Any

from django import forms
from django.contrib import admin
from django.http import HttpRequest

from catalog.stores.admin.actions import AdminAction
from catalog.stores.admin.base import StoreAdmin
from catalog.stores.admin.display import (
    Facts,
    Notice,
    Panel,
    Table,
    TemplatePanel,
    anchor,
    badge,
    code,
    column,
    format_time,
    link,
    list_url,
    status_column,
    time_column,
)
from catalog.stores.admin.forms import RowForm
from subscriptions.webhooks.delivery import redeliver
from subscriptions.webhooks.endpoints import create_endpoint, delete_endpoint, update_endpoint
from subscriptions.webhooks.models import Delivery, Endpoint, EventType


class EndpointForm(RowForm):
    event_types = forms.MultipleChoiceField(
        choices=[(name, name) for name in EventType.values],
        initial=EventType.values,
        widget=forms.CheckboxSelectMultiple,
    )


def _endpoint_status(endpoint: Endpoint) -> str:
    if not endpoint.is_enabled:
        return badge("DISABLED")
    return badge("FAILING" if endpoint.failing else "ACTIVE")


@admin.register(Endpoint)
class EndpointAdmin(StoreAdmin):
    form = EndpointForm
    list_display = [
        "url",
        "note",
        column("Status", _endpoint_status),
    ]
    list_select_related = ["store"]
    list_filter = ["failing", "is_enabled"]
    search_fields = ["url", "note"]

    def get_fields(self, request: HttpRequest, obj: Endpoint | None = None) -> list[str]:
        editable = ["url", "note", "is_enabled", "event_types"]
        return editable if obj else ["store", *editable]

    def panels(self, request: HttpRequest, row: Endpoint) -> Iterator[Panel]:
        rows = [
            (link(delivery, delivery.event_type), badge(delivery.status), format_time(delivery.created_at))
            for delivery in row.deliveries.order_by("-pk")[:5]
        ]
        more = anchor(list_url("webhooks_delivery", endpoint=row.pk), "All deliveries")
        yield Table("Latest deliveries", ["Event", "Status", "Created"], rows, more=more)

    def create(self, request: HttpRequest, fields: dict[str, Any]) -> Endpoint:
        endpoint = create_endpoint(**fields)
        facts: dict[str, object] = {"URL": endpoint.url, "Signing secret": code(endpoint.secret)}
        self.show_once(
            request, [Notice("Copy the signing secret now. It is not shown again."), Facts("Endpoint", facts)]
        )
        return endpoint

    def update(self, request: HttpRequest, endpoint: Endpoint, changes: dict[str, Any]) -> Endpoint:
        return update_endpoint(endpoint, **changes)

    def remove(self, endpoint: Endpoint) -> None:
        delete_endpoint(endpoint)


@admin.register(Delivery)
class DeliveryAdmin(StoreAdmin):
    list_display = [
        column("Event", lambda row: row.event_type),
        column("Endpoint", lambda row: link(row.endpoint)),
        status_column(),
        "failures",
        time_column("Created", "created_at"),
        time_column("Next attempt", "due_at"),
    ]
    list_select_related = ["endpoint"]
    list_filter = ["status", "event_type"]
    search_fields = ["=event_id"]

    def panels(self, request: HttpRequest, row: Delivery) -> Iterator[Panel]:
        facts = {"Event id": code(row.event_id), "Endpoint": link(row.endpoint), "Status": badge(row.status)}
        yield Facts(row.event_type, {**facts, "Next attempt": row.due_at and format_time(row.due_at)})
        rows = [
            (
                format_time(attempt.at),
                attempt.error or f"Answered {attempt.response_status}",
                f"{attempt.milliseconds} ms",
            )
            for attempt in row.attempts.all()
        ]
        yield Table("Attempts", ["When", "Result", "RatingRunScope"], rows, wide=False)
        yield TemplatePanel(
            "Payload",
            "admin/panels/text.html",
            json.dumps(json.loads(row.payload), indent=2, ensure_ascii=False),
        )

    def row_actions(self, request: HttpRequest, row: Delivery) -> Iterator[AdminAction]:
        def run() -> str:
            redeliver(row)
            return "It is on its way."

        yield AdminAction(
            "redeliver",
            "Send again",
            lambda: f"The same event is sent to {row.endpoint} again, under the same id.",
            run,
        )
