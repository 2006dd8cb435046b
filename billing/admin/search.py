"""The one search box: any id, invoice number, email, name, company or event id."""

from collections.abc import Iterator
from functools import reduce
from operator import and_
from typing import Any

from django.contrib import admin
from django.db.models import Max, Q, QuerySet
from django.http import HttpRequest, HttpResponse, HttpResponseRedirect
from django.utils.text import capfirst

from billing.invoicing.numbering import invoices_numbered
from billing.models import Attempt, CreditNote, Dispute, Invoice, InvoiceLine, Refund
from catalog.foundation.fields import pk_behind
from catalog.models import Coupon, Meter, Product
from catalog.stores.admin.access import chosen_store, visible_stores
from catalog.stores.admin.acts import page
from catalog.stores.admin.display import Notice, Panel, Table, link, url_of
from catalog.stores.admin.ids import rows_with_ids
from catalog.stores.models import Store
from subscriptions.customers import matching
from subscriptions.models import Customer, Subscription
from subscriptions.webhooks.models import Delivery
from usage.models import ArchiveFile, Event, Rejection

FINDS = "an id, an invoice's number, an email, a name, a company, or an event's id"
OF_EACH_KIND = 10
LONGEST_TEXT = 256
# The ids of events and lines are derived and stored nowhere, so they are found by trying the latest in turn.
LATEST_DERIVED = 1_000_000


def _derived(model: Any, prefix: str, text: str) -> QuerySet[Any]:
    highest = (model.objects.aggregate(Max("pk"))["pk__max"] or 0) if text.startswith(f"{prefix}_") else 0
    rows: QuerySet[Any] = model.objects.filter(
        pk=pk_behind(text, range(highest, max(0, highest - LATEST_DERIVED), -1))
    )
    return rows


def _candidates(text: str, stores: QuerySet[Store]) -> Iterator[QuerySet[Any]]:
    customers = Customer.objects.filter(store__in=stores).filter(
        reduce(and_, map(matching, text.split()[:5])) | Q(external_id=text) | Q(billing_email__iexact=text)
    )
    yield customers
    yield Subscription.objects.filter(Q(customer__in=customers) | Q(order_id=text), store__in=stores)
    theirs = (
        Q(customer__in=customers)
        | Q(buyer_fields__name__icontains=text)
        | Q(buyer_fields__email__iexact=text)
    )
    of_line = Q(pk__in=_derived(InvoiceLine, "lin", text).values("invoice"))
    yield Invoice.objects.filter(theirs | invoices_numbered(text) | of_line, store__in=stores)
    if (number := text.upper().removeprefix("CN-")).isdecimal() and number != text and len(number) < 18:
        yield CreditNote.objects.filter(number=number, store__in=stores)
    meters = Meter.objects.filter(store__in=stores)
    yield Event.objects.filter(external_id=text, meter__in=meters)
    yield _derived(Event, "uev", text).filter(meter__in=meters)
    yield Rejection.objects.filter(external_id=text, store__in=stores)
    yield Product.objects.filter(Q(title__icontains=text) | Q(code=text), store__in=stores)
    yield meters.filter(Q(event_name__icontains=text) | Q(display_name__icontains=text))
    yield Coupon.objects.filter(code__iexact=text, store__in=stores)
    for model in (Attempt, Refund, Dispute):
        yield model.objects.filter(reference=text, store__in=stores)
    yield Delivery.objects.filter(event_id=text, store__in=stores)


def _found(request: HttpRequest, text: str, stores: QuerySet[Store]) -> list[Any]:
    by_id = rows_with_ids(request, {text, text.replace("ord_", "inv_")})
    return list(by_id.values()) or [
        row for rows in _candidates(text, stores) for row in rows.order_by("-pk")[:OF_EACH_KIND]
    ]


def _store_id(row: Any) -> int:
    return int(admin.site.get_model_admin(type(row)).store_id_of(row))  # type: ignore[attr-defined]


def _whose(row: Any) -> object:
    return row.email if isinstance(row, Customer) else getattr(row, "customer", None) or ""


def search_page(request: HttpRequest) -> HttpResponse:
    """In the chosen store or, if that has nothing, in the operator's others."""
    text, store = request.GET.get("q", "").replace("\0", "").strip()[:LONGEST_TEXT], chosen_store(request)
    if not (text and store):
        return page(request, "Search", panels=[Notice(f"Type what to find: {FINDS}.", "info")])
    stores = visible_stores(request)
    rows = _found(request, text, stores.filter(pk=store.pk)) or _found(
        request, text, stores.exclude(pk=store.pk)
    )
    elsewhere = stores.exclude(pk=store.pk).in_bulk({_store_id(row) for row in rows})
    if len(rows) == 1 and not elsewhere:
        return HttpResponseRedirect(url_of(rows[0]))
    cells = [
        [link(row), capfirst(row._meta.verbose_name), _whose(row), elsewhere.get(_store_id(row), store)]
        for row in rows
    ]
    nothing = f"Nothing matches. It finds {FINDS}."
    if text.startswith("uev_"):
        nothing = f"Nothing matches among the latest {LATEST_DERIVED:,} events. Try the event's external id."
    if not rows and ArchiveFile.objects.filter(store=store, kept=True).exists():
        nothing += " Archived events are not searched."
    panels: list[Panel] = [Notice(f"Nothing in {store} matches. These are in other stores.")] * bool(
        elsewhere
    )
    title = f"“{text}”, the latest {OF_EACH_KIND} of each kind"
    return page(
        request,
        "Search",
        searched=text,
        panels=[*panels, Table(title, ["Name", "Kind", "Whose", "Store"], cells, nothing)],
    )
