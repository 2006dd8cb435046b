from collections.abc import Iterator

from django.contrib import admin
from django.http import HttpRequest

from billing.models import Difference
from catalog.stores.admin.base import StoreAdmin
from catalog.stores.admin.display import Facts, Notice, Panel, column, link, time_column, when


@admin.register(Difference)
class DifferenceAdmin(StoreAdmin):
    list_display = [
        time_column("Found", "found_at"),
        column("Customer", lambda row: link(row.customer)),
        "document",
        column("Difference", lambda row: row.text),
    ]
    list_select_related = ["customer"]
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
        yield Facts("Audit difference", facts | {"Found": when(row.found_at)})
