from typing import Annotated, Literal

import msgspec
from django.http import StreamingHttpResponse
from msgspec import Meta

from billing.reports.exports import csv_response, export_csv
from catalog.stores.api.endpoints import endpoint
from catalog.stores.api.store_api import StoreApiView
from catalog.stores.api.types import Moment, Query
from catalog.stores.tokens import Scope


class Range(Query):
    start: Moment | None = msgspec.field(name="from", default=None)
    end: Moment | None = msgspec.field(name="to", default=None)


class ExportQuery(Range):
    units: Annotated[Literal["minor", "major"], Meta(description="`major` writes 1970 cents as 19.70.")] = (
        "minor"
    )


class ExportView(StoreApiView):
    def export(self, name: str, query: Range) -> StreamingHttpResponse:
        major = isinstance(query, ExportQuery) and query.units == "major"
        return csv_response(name, export_csv(name, self.store, query.start, query.end, major=major))


class InvoiceExport(ExportView):
    @endpoint(Scope.ORDERS_READ)
    def get(self, query: ExportQuery) -> StreamingHttpResponse:
        """Export invoices as CSV, by their date of issue"""
        return self.export("invoices", query)


class LineExport(ExportView):
    @endpoint(Scope.ORDERS_READ)
    def get(self, query: ExportQuery) -> StreamingHttpResponse:
        """Export invoice lines as CSV, by their invoice's date of issue"""
        return self.export("lines", query)


class EventExport(ExportView):
    @endpoint(Scope.USAGE_READ)
    def get(self, query: ExportQuery) -> StreamingHttpResponse:
        """Export events as CSV, by their time"""
        return self.export("events", query)


class CreditNoteExport(ExportView):
    @endpoint(Scope.ORDERS_READ)
    def get(self, query: ExportQuery) -> StreamingHttpResponse:
        """Export credit notes as CSV, by their date of issue"""
        return self.export("credit-notes", query)


class PaymentExport(ExportView):
    @endpoint(Scope.ORDERS_READ)
    def get(self, query: ExportQuery) -> StreamingHttpResponse:
        """Export payments, refunds and chargebacks as CSV"""
        return self.export("payments", query)


class JournalExport(ExportView):
    @endpoint(Scope.ORDERS_READ)
    def get(self, query: ExportQuery) -> StreamingHttpResponse:
        """Export the double-entry journal as CSV"""
        return self.export("journal", query)
