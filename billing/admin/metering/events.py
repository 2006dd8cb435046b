"""The admin pages for usage events, which answer the question "why was this event not billed?".

Each query is bounded, however many events the store has.
"""

from collections.abc import Iterator
from datetime import datetime
from typing import Any

from django.contrib import admin
from django.core.exceptions import PermissionDenied
from django.db.models import Max, Q, QuerySet
from django.http import Http404, HttpRequest, HttpResponse

from billing.admin.metering.voiding import EventSearchForm, void_event_action
from billing.models import InvoiceLine
from billing.reports.tracing import EventTrace, line_events, trace_events
from catalog.currencies import money
from catalog.foundation.formats.display_names import display_name
from catalog.foundation.formats.times import iso
from catalog.models import Meter
from catalog.numbers import decimal_text
from catalog.stores.admin.access import chosen_store, visible_stores
from catalog.stores.admin.actions import AdminAction, render_admin_page
from catalog.stores.admin.base import StoreAdmin
from catalog.stores.admin.display import (
    Facts,
    Notice,
    Panel,
    Table,
    anchor,
    badge,
    code,
    format_time,
    link,
    url_of,
)
from subscriptions.models import Customer, Subscription
from usage.models import ArchiveFile, Event, Rejection
from usage.queries import latest_events, list_events

PAGE_SIZE = 50
PREFETCHED_RELATIONS = ("meter", "customer", "segment__subscription", "voided__voiding")


def _invoice_line_link(trace: EventTrace) -> str:
    """Returns a link to the invoice whose line bills the event, or "" if no line does."""
    line = trace.line
    if not line:
        return ""
    return link(
        line.invoice, f"{line.invoice}: {line.description}, {money(line.amount, line.invoice.currency)}"
    )


def _table_row(trace: EventTrace) -> tuple[object, ...]:
    event = trace.event
    who = link(event.customer) if event.customer else event.external_customer_id
    figures = (
        event.meter.event_name,
        decimal_text(event.quantity, grouped=True),
        code(event.external_id or "—"),
    )
    return (link(event, format_time(event.event_at)), who, *figures, trace.verdict, _invoice_line_link(trace))


def _id_parameter(request: HttpRequest, name: str) -> int:
    """Returns the primary key in a query parameter, or 0 if it is missing or malformed."""
    text = request.GET.get(name, "")
    return int(text) if text.isdecimal() and len(text) < 18 else 0


def _get_or_404(rows: QuerySet[Any], pk: int) -> Any:
    if (row := rows.filter(pk=pk).first()) is None:
        raise Http404
    return row


def _filter_events(
    events: QuerySet[Event], event_name: str, start: datetime | None, to: datetime | None
) -> QuerySet[Event]:
    conditions = {"meter__event_name": event_name, "event_at__gte": start, "event_at__lt": to}
    return events.filter(**{name: value for name, value in conditions.items() if value})


def _archive_notices(stores: QuerySet[Any]) -> list[Panel]:
    """Returns a notice if some events are in the archive, where this page does not look."""
    month = ArchiveFile.objects.filter(store__in=stores, kept=True).aggregate(last=Max("month"))["last"]
    if not month:
        return []
    message = (
        f"Events of settled periods, up to {month:%B %Y}, are archived. Only the store's export has them."
    )
    return [Notice(message, "info")]


@admin.register(Event)
class EventAdmin(StoreAdmin):
    store_path = "meter__store"

    def _select_events(
        self, request: HttpRequest, stores: QuerySet[Any], external_id: str
    ) -> tuple[str, QuerySet[Event]]:
        """Returns a title, and the events that the query string asks for.

        These are the events with an external id, those of an invoice line, a subscription or a customer, or
        the unattributed ones. By default they are the latest.
        """
        meters = Meter.objects.filter(store__in=stores)
        if external_id:
            return f"Events with the external id “{external_id}”", Event.objects.filter(
                external_id=external_id, meter__in=meters
            )
        if pk := _id_parameter(request, "line"):
            line = _get_or_404(InvoiceLine.objects.filter(invoice__store__in=stores, meter__isnull=False), pk)
            return f"Events of “{line.description}” on {line.invoice}", line_events(line)
        if pk := _id_parameter(request, "subscription"):
            subscription = _get_or_404(Subscription.objects.filter(store__in=stores), pk)
            return f"Events of {display_name(subscription)}", list_events(subscription, None, None, None)[0]
        if pk := _id_parameter(request, "customer"):
            customer = _get_or_404(Customer.objects.filter(store__in=stores), pk)
            return f"Events of {customer}", Event.objects.filter(customer=customer)
        if "unattributed" in request.GET:
            return "Unattributed events", Event.objects.filter(
                segment=None, voided=None, meter_id__in=list(meters.values_list("pk", flat=True))
            )
        return f"The latest {PAGE_SIZE} events", latest_events(meters, PAGE_SIZE)

    def changelist_view(self, request: HttpRequest, extra_context: Any = None) -> HttpResponse:
        """Lists events, newest first, with what became of each.

        This replaces Django's list, which counts the rows and pages by offset. Here `?after=` names the last
        event of the page before. A search by external id also shows the rejections with that id.
        """
        if not self.has_view_permission(request):
            raise PermissionDenied
        store = chosen_store(request)
        stores = visible_stores(request).filter(pk=store.pk if store else 0)
        external_id = request.GET.get("q", "").replace("\0", "").strip()
        title, events = self._select_events(request, stores, external_id)
        owner_kind = next((name for name in ("subscription", "customer") if _id_parameter(request, name)), "")
        search = EventSearchForm(request.GET) if owner_kind and not external_id else None
        if search and search.is_valid():
            events = _filter_events(events, **search.cleaned_data)
        if last_shown := events.filter(pk=_id_parameter(request, "after")).first():
            events = events.filter(
                Q(event_at__lt=last_shown.event_at) | Q(pk__lt=last_shown.pk),
                event_at__lte=last_shown.event_at,
            )
        found = list(
            events.order_by("-event_at", "-pk").prefetch_related(*PREFETCHED_RELATIONS)[: PAGE_SIZE + 1]
        )

        next_page_query = request.GET.copy()
        next_page_query["after"] = str(found[PAGE_SIZE - 1].pk) if len(found) > PAGE_SIZE else ""
        columns = [
            "Time (UTC)",
            "Customer",
            "Meter",
            "Quantity",
            "External id",
            "What became of it",
            "Invoice line",
        ]
        rows = [_table_row(trace) for trace in trace_events(found[:PAGE_SIZE])]
        more = anchor(f"?{next_page_query.urlencode()}", "Older") if next_page_query["after"] else ""
        panels = [Table(title, columns, rows, "No such event is stored.", more)]
        archived = _archive_notices(stores)
        if external_id:
            rejections = Rejection.objects.filter(store__in=stores, external_id=external_id).order_by("-pk")[
                :PAGE_SIZE
            ]
            rejected = [
                (format_time(rejection.at), rejection.addressed_to, rejection.event_name, rejection.reason)
                for rejection in rejections
            ]
            none_rejected = "None among the latest rejections."
            if not found:
                guess = "It may be in the archive." if archived else "Then it may never have reached us."
                none_rejected += f" {guess}"
            panels.append(
                Table(
                    "Rejections with that id",
                    ["Received", "Addressed to", "Event name", "Reason"],
                    rejected,
                    none_rejected,
                )
            )
        context = {
            "panels": [*archived, *panels],
            "wanted": external_id,
            "search": search,
            "whose": owner_kind,
        }
        if search and found and search.is_valid() and self.may_write(request, found[0]):
            segment = found[0].segment
            owner = segment.subscription if segment and owner_kind == "subscription" else found[0].customer
            assert owner
            context |= {"void_url": f"{url_of(owner, 'act', 'void')}?{request.GET.urlencode()}"}
        elif store and not owner_kind and self.may_write(request):
            context |= {"void_all_url": url_of(store, "act", "void")}
        return render_admin_page(
            request,
            "Events",
            "admin/events.html",
            opts=self.opts,
            whose_id=_id_parameter(request, owner_kind),
            **context,
        )

    def row_actions(self, request: HttpRequest, row: Event) -> Iterator[AdminAction]:
        if row.customer and not row.voiding:
            yield void_event_action(row, row.customer)

    def panels(self, request: HttpRequest, row: Event) -> Iterator[Panel]:
        (trace,) = trace_events([row])
        facts = {
            "Billing": badge("PAID", "Billed") if trace.billed else badge("OPEN", "Not billed"),
            "What became of it": trace.verdict,
            "Invoice line": _invoice_line_link(trace) or None,
            "Subscription": row.segment and link(row.segment.subscription),
            "Customer": link(row.customer) if row.customer else row.external_customer_id,
            "Meter": link(row.meter),
            "Quantity": decimal_text(row.quantity, grouped=True),
            "Time": iso(row.event_at),
            "Received": iso(row.received_at),
            "External id": row.external_id and code(row.external_id),
        }
        yield Facts("Event", facts)
        if row.metadata and not (row.customer and row.customer.erased_at):
            yield Facts("Metadata", row.metadata)
