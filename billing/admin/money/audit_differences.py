"""The admin page for the differences that the auditor has found."""

from collections.abc import Iterator
from functools import partial

from django.contrib import admin
from django.http import HttpRequest

from billing.models import Difference
from billing.verify.background_audit import accept_differences
from catalog.stores.admin.actions import AdminAction
from catalog.stores.admin.base import StoreAdmin
from catalog.stores.admin.display import (
    Facts,
    Notice,
    Panel,
    column,
    format_time,
    link,
    time_column,
    yes_no_column,
)


@admin.register(Difference)
class DifferenceAdmin(StoreAdmin):
    list_display = [
        time_column("Found", "found_at"),
        column("Customer", lambda row: link(row.customer)),
        "document",
        column("Difference", lambda row: row.text),
        yes_no_column("Accepted", "accepted"),
    ]
    list_select_related = ["customer", "store"]
    list_filter = ["accepted"]
    search_fields = ["document"]

    def panels(self, request: HttpRequest, row: Difference) -> Iterator[Panel]:
        yield Notice(
            "The auditor works each bill out again from the events and the terms of the time. Amounts here are in "
            "minor units. A difference means a fault in Meterbook, or a row that was changed outside it.",
            "bad",
        )
        facts = {
            "Customer": row.customer and link(row.customer),
            "Document": row.document,
            "Difference": row.text,
        }
        yield Facts("Audit difference", facts | {"Found": format_time(row.found_at)})

    def row_actions(self, request: HttpRequest, row: Difference) -> Iterator[AdminAction]:
        if not row.accepted:
            explanation = (
                "Put the customer right first, with a refund or credit. The differences on this document then leave "
                "the dashboard and the metrics. They stay in this list, and `meterbook verify` still names them."
            )
            yield AdminAction("accept", "Accept", lambda: explanation, partial(accept_differences, row))
