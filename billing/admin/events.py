"""Events, and the answer to "why was this not billed?". Each query is bounded, however many events there are."""

from collections.abc import Iterator
from datetime import datetime
from typing import Any

from django.contrib import admin
from django.core.exceptions import PermissionDenied
from django.db.models import Max, Q, QuerySet
from django.http import Http404, HttpRequest, HttpResponse

from billing.admin.voiding import SearchForm, void_one
from billing.models import InvoiceLine
from billing.reports.tracing import Trace, line_events, trace_events
from catalog.currencies import money
from catalog.foundation.names import name_of
from catalog.foundation.times import iso
from catalog.models import Meter
from catalog.numbers import plain
from catalog.stores.admin.access import chosen_store, visible_stores
from catalog.stores.admin.acts import Act, page
from catalog.stores.admin.base import StoreAdmin
from catalog.stores.admin.display import Facts, Notice, Panel, Table, anchor, badge, code, link, url_of, when
from subscriptions.models import Customer, Subscription
from usage.models import ArchiveFile, Event, Rejection
from usage.queries import latest_events, list_events

PAGE = 50
RELATED = ("meter", "customer", "segment__subscription", "voided__voiding")


def _billed_on(trace: Trace) -> str:
    line = trace.line
    return (
        link(line.invoice, f"{line.invoice}: {line.description}, {money(line.amount, line.invoice.currency)}")
        if line
        else ""
    )


def _row(trace: Trace) -> tuple[object, ...]:
    event = trace.event
    who = link(event.customer) if event.customer else event.external_customer_id
    figures = (event.meter.event_name, plain(event.quantity, grouped=True), code(event.external_id or "—"))
    return (link(event, when(event.event_at)), who, *figures, trace.verdict, _billed_on(trace))


def _number(request: HttpRequest, name: str) -> int:
    text = request.GET.get(name, "")
    return int(text) if text.isdecimal() and len(text) < 18 else 0


def _one(rows: QuerySet[Any], pk: int) -> Any:
    if (row := rows.filter(pk=pk).first()) is None:
        raise Http404
    return row


def _narrowed(
    events: QuerySet[Event], event_name: str, start: datetime | None, to: datetime | None
) -> QuerySet[Event]:
    wanted = {"meter__event_name": event_name, "event_at__gte": start, "event_at__lt": to}
    return events.filter(**{name: value for name, value in wanted.items() if value})


def _archive_notices(stores: QuerySet[Any]) -> list[Panel]:
    if not (
        month := ArchiveFile.objects.filter(store__in=stores, kept=True).aggregate(last=Max("month"))["last"]
    ):
        return []
    words = f"Events of settled periods, up to {month:%B %Y}, are archived. Only the store's export has them."
    return [Notice(words, "info")]


@admin.register(Event)
class EventAdmin(StoreAdmin):
    store_path = "meter__store"

    def _selection(
        self, request: HttpRequest, stores: QuerySet[Any], wanted: str
    ) -> tuple[str, QuerySet[Event]]:
        meters = Meter.objects.filter(store__in=stores)
        if wanted:
            return f"Events with the external id “{wanted}”", Event.objects.filter(
                external_id=wanted, meter__in=meters
            )
        if pk := _number(request, "line"):
            line = _one(InvoiceLine.objects.filter(invoice__store__in=stores, meter__isnull=False), pk)
            return f"Events of “{line.description}” on {line.invoice}", line_events(line)
        if pk := _number(request, "subscription"):
            subscription = _one(Subscription.objects.filter(store__in=stores), pk)
            return f"Events of {name_of(subscription)}", list_events(subscription, None, None, None)[0]
        if pk := _number(request, "customer"):
            customer = _one(Customer.objects.filter(store__in=stores), pk)
            return f"Events of {customer}", Event.objects.filter(customer=customer)
        if "unattributed" in request.GET:
            return "Unattributed events", Event.objects.filter(
                segment=None, voided=None, meter_id__in=list(meters.values_list("pk", flat=True))
            )
        return f"The latest {PAGE} events", latest_events(meters, PAGE)

    def changelist_view(self, request: HttpRequest, extra_context: Any = None) -> HttpResponse:
        if not self.has_view_permission(request):
            raise PermissionDenied
        store = chosen_store(request)
        stores = visible_stores(request).filter(pk=store.pk if store else 0)
        wanted = request.GET.get("q", "").replace("\0", "").strip()
        title, events = self._selection(request, stores, wanted)
        whose = next((name for name in ("subscription", "customer") if _number(request, name)), "")
        search = SearchForm(request.GET) if whose and not wanted else None
        if search and search.is_valid():
            events = _narrowed(events, **search.cleaned_data)
        if last := events.filter(pk=_number(request, "after")).first():
            events = events.filter(
                Q(event_at__lt=last.event_at) | Q(pk__lt=last.pk), event_at__lte=last.event_at
            )
        found = list(events.order_by("-event_at", "-pk").prefetch_related(*RELATED)[: PAGE + 1])

        older = request.GET.copy()
        older["after"] = str(found[PAGE - 1].pk) if len(found) > PAGE else ""
        columns = [
            "Time (UTC)",
            "Customer",
            "Meter",
            "Quantity",
            "External id",
            "What became of it",
            "Invoice line",
        ]
        rows = [_row(trace) for trace in trace_events(found[:PAGE])]
        more = anchor(f"?{older.urlencode()}", "Older") if older["after"] else ""
        panels = [Table(title, columns, rows, "No such event is stored.", more)]
        archived = _archive_notices(stores)
        if wanted:
            rejections = Rejection.objects.filter(store__in=stores, external_id=wanted).order_by("-pk")[:PAGE]
            rejected = [(when(r.at), r.addressed_to, r.event_name, r.reason) for r in rejections]
            guess = "It may be in the archive." if archived else "Then it may never have reached us."
            never = "None among the latest rejections." + f" {guess}" * (not found)
            panels.append(
                Table(
                    "Rejections with that id",
                    ["Received", "Addressed to", "Event name", "Reason"],
                    rejected,
                    never,
                )
            )
        context = {
            "panels": [*archived, *panels],
            "wanted": wanted,
            "search": search,
            "whose": whose,
        }
        if search and found and search.is_valid() and self.may_write(request, found[0]):
            segment = found[0].segment
            owner = segment.subscription if segment and whose == "subscription" else found[0].customer
            assert owner
            context |= {"void_url": f"{url_of(owner, 'act', 'void')}?{request.GET.urlencode()}"}
        elif store and not whose and self.may_write(request):
            context |= {"void_all_url": url_of(store, "act", "void")}
        return page(
            request,
            "Events",
            "admin/events.html",
            opts=self.opts,
            whose_id=_number(request, whose),
            **context,
        )

    def acts(self, request: HttpRequest, row: Event) -> Iterator[Act]:
        if row.customer and not row.voiding:
            yield void_one(row, row.customer)

    def panels(self, request: HttpRequest, row: Event) -> Iterator[Panel]:
        (trace,) = trace_events([row])
        facts = {
            "Billing": badge("PAID", "Billed") if trace.billed else badge("OPEN", "Not billed"),
            "What became of it": trace.verdict,
            "Invoice line": _billed_on(trace) or None,
            "Subscription": row.segment and link(row.segment.subscription),
            "Customer": link(row.customer) if row.customer else row.external_customer_id,
            "Meter": link(row.meter),
            "Quantity": plain(row.quantity, grouped=True),
            "Time": iso(row.event_at),
            "Received": iso(row.received_at),
            "External id": row.external_id and code(row.external_id),
        }
        yield Facts("Event", facts)
        if row.metadata and not (row.customer and row.customer.erased_at):
            yield Facts("Metadata", row.metadata)
