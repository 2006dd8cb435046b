"""The Store API's routes for CSV exports, and the date ranges that the reports share with them."""

from datetime import datetime
from typing import Literal
from zoneinfo import ZoneInfo

import msgspec
from django.http import StreamingHttpResponse

from billing.reports.exports import csv_response, export_csv
from catalog.calendars import check_zone
from catalog.foundation.formats.times import read_bound
from catalog.stores.api.endpoints import endpoint
from catalog.stores.api.store_api import StoreApiView
from catalog.stores.api.types import Query
from catalog.stores.tokens import Scope


class Zoned(Query):
    """The query of a report or an export, whose dates are read in a time zone."""

    timezone: str = "UTC"
    """The IANA time zone in which days and months begin. If you bill by the calendar, give that zone."""

    @property
    def zone(self) -> ZoneInfo:
        check_zone(self.timezone)
        return ZoneInfo(self.timezone)


class Range(Zoned):
    """The query of a report or an export that covers a range of time."""

    start: str | None = msgspec.field(name="from", default=None)
    """The start of the range, which is included: a time, a date, or a month such as `2027-03`. By default the
    range has no start.
    """
    end: str | None = msgspec.field(name="to", default=None)
    """The end of the range. A time or a date is excluded, but a month such as `2027-03` is included. By
    default the range reaches to the present.
    """

    @property
    def bounds(self) -> tuple[datetime | None, datetime | None]:
        return read_bound(self.start, "from", self.zone), read_bound(self.end, "to", self.zone)


class ExportQuery(Range):
    units: Literal["minor", "major"] = "minor"
    """How amounts are written. `minor` writes $19.70 as 1970, and `major` as 19.70."""


class ExportView(StoreApiView):
    def export(self, name: str, query: Range) -> StreamingHttpResponse:
        major = isinstance(query, ExportQuery) and query.units == "major"
        return csv_response(name, export_csv(name, self.store, *query.bounds, major=major, zone=query.zone))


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
