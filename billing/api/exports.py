import msgspec
from django.http import StreamingHttpResponse

from billing.reports.exports import csv_response, export_csv
from catalog.stores.api.endpoints import endpoint
from catalog.stores.api.store_api import StoreApiView
from catalog.stores.api.types import Moment, Query
from catalog.stores.tokens import Scope


class Range(Query):
    start: Moment | None = msgspec.field(name="from", default=None)
    end: Moment | None = msgspec.field(name="to", default=None)


class ExportView(StoreApiView):
    def export(self, name: str, query: Range) -> StreamingHttpResponse:
        return csv_response(name, export_csv(name, self.store, query.start, query.end))


class InvoiceExport(ExportView):
    @endpoint(Scope.ORDERS_READ)
    def get(self, query: Range) -> StreamingHttpResponse:
        """Export invoices as CSV, by their date of issue"""
        return self.export("invoices", query)


class LineExport(ExportView):
    @endpoint(Scope.ORDERS_READ)
    def get(self, query: Range) -> StreamingHttpResponse:
        """Export invoice lines as CSV, by their invoice's date of issue"""
        return self.export("lines", query)


class EventExport(ExportView):
    @endpoint(Scope.USAGE_READ)
    def get(self, query: Range) -> StreamingHttpResponse:
        """Export events as CSV, by their time"""
        return self.export("events", query)
