"""The admin's search box, which finds any id, invoice number, email, name, company or event id."""

from collections.abc import Iterator
from functools import reduce
from operator import and_
from typing import Any

from django.contrib import admin
from django.db.models import Max, Q, QuerySet
from django.http import HttpRequest, HttpResponse, HttpResponseRedirect
from django.utils.text import capfirst

from billing.invoicing.numbering import invoice_number_filter
from billing.models import Attempt, CreditNote, Dispute, Invoice, InvoiceLine, Refund
from catalog.foundation.database.fields import pk_for_derived_id
from catalog.models import Coupon, Meter, Product
from catalog.stores.admin.access import chosen_store, visible_stores
from catalog.stores.admin.actions import render_admin_page
from catalog.stores.admin.display import Notice, Panel, Table, link, url_of
from catalog.stores.admin.ids import rows_by_public_id
from catalog.stores.models import Store
from subscriptions.customers import customer_search_filter
from subscriptions.models import Customer, Subscription
from subscriptions.webhooks.models import Delivery
from usage.models import ArchiveFile, Event, Rejection

SEARCHABLE_TEXT = "an id, an invoice's number, an email, a name, a company, or an event's id"
MAX_RESULTS_PER_KIND = 10
MAX_QUERY_LENGTH = 256
# The public id of an event or an invoice line is derived from its primary key, and is not stored. To find
# one, the search derives the ids of this many of the latest primary keys, one after another.
DERIVED_ID_SEARCH_DEPTH = 1_000_000


def _with_derived_id(model: Any, prefix: str, text: str) -> QuerySet[Any]:
    """Returns the row whose derived public id is `text`, if it is among the latest, as a queryset."""
    highest = 0  # This leaves no keys to try, for text that cannot be an id of this model.
    if text.startswith(f"{prefix}_"):
        highest = model.objects.aggregate(Max("pk"))["pk__max"] or 0
    newest_first = range(highest, max(0, highest - DERIVED_ID_SEARCH_DEPTH), -1)
    rows: QuerySet[Any] = model.objects.filter(pk=pk_for_derived_id(text, newest_first))
    return rows


def _candidates(text: str, stores: QuerySet[Store]) -> Iterator[QuerySet[Any]]:
    """Yields a queryset of matches for each kind of row, in the order in which they are listed."""
    matches_each_word = reduce(and_, map(customer_search_filter, text.split()[:5]))
    customers = Customer.objects.filter(store__in=stores).filter(
        matches_each_word | Q(external_id=text) | Q(billing_email__iexact=text)
    )
    yield customers
    yield Subscription.objects.filter(Q(customer__in=customers) | Q(order_id=text), store__in=stores)
    matches_buyer = (
        Q(customer__in=customers)
        | Q(buyer_fields__name__icontains=text)
        | Q(buyer_fields__email__iexact=text)
    )
    has_line = Q(pk__in=_with_derived_id(InvoiceLine, "lin", text).values("invoice"))
    yield Invoice.objects.filter(matches_buyer | invoice_number_filter(text) | has_line, store__in=stores)
    number = text.upper().removeprefix("CN-")
    if number.isdecimal() and number != text and len(number) < 18:  # A bare number is not a credit note's.
        yield CreditNote.objects.filter(number=number, store__in=stores)
    meters = Meter.objects.filter(store__in=stores)
    yield Event.objects.filter(external_id=text, meter__in=meters)
    yield _with_derived_id(Event, "uev", text).filter(meter__in=meters)
    yield Rejection.objects.filter(external_id=text, store__in=stores)
    yield Product.objects.filter(Q(title__icontains=text) | Q(code=text), store__in=stores)
    yield meters.filter(Q(event_name__icontains=text) | Q(display_name__icontains=text))
    yield Coupon.objects.filter(code__iexact=text, store__in=stores)
    for model in (Attempt, Refund, Dispute):
        yield model.objects.filter(reference=text, store__in=stores)
    yield Delivery.objects.filter(event_id=text, store__in=stores)


def _find_rows(request: HttpRequest, text: str, stores: QuerySet[Store]) -> list[Any]:
    """Returns the row with this public id or, failing that, the latest matches of each kind in `stores`.

    A public id is looked for in all the stores that the operator may see.
    """
    by_id = rows_by_public_id(request, {text, text.replace("ord_", "inv_")})
    if by_id:
        return list(by_id.values())
    return [row for rows in _candidates(text, stores) for row in rows.order_by("-pk")[:MAX_RESULTS_PER_KIND]]


def _store_id(row: Any) -> int:
    return int(admin.site.get_model_admin(type(row)).store_id_of(row))  # type: ignore[attr-defined]


def _owner_label(row: Any) -> object:
    """Returns the "Whose" cell of a result: a customer's email, or another row's customer."""
    if isinstance(row, Customer):
        return row.email
    return getattr(row, "customer", None) or ""


def search_page(request: HttpRequest) -> HttpResponse:
    """Searches the chosen store and, if nothing matches there, the operator's other stores.

    A single match in the chosen store redirects straight to its page.
    """
    text, store = request.GET.get("q", "").replace("\0", "").strip()[:MAX_QUERY_LENGTH], chosen_store(request)
    if not (text and store):
        return render_admin_page(
            request, "Search", panels=[Notice(f"Type what to find: {SEARCHABLE_TEXT}.", "info")]
        )
    stores = visible_stores(request)
    rows = _find_rows(request, text, stores.filter(pk=store.pk))
    if not rows:
        rows = _find_rows(request, text, stores.exclude(pk=store.pk))
    other_stores = stores.exclude(pk=store.pk).in_bulk({_store_id(row) for row in rows})
    if len(rows) == 1 and not other_stores:
        return HttpResponseRedirect(url_of(rows[0]))
    cells = [
        [
            link(row),
            capfirst(row._meta.verbose_name),
            _owner_label(row),
            other_stores.get(_store_id(row), store),
        ]
        for row in rows
    ]
    no_match_text = f"Nothing matches. It finds {SEARCHABLE_TEXT}."
    if text.startswith("uev_"):
        no_match_text = (
            f"Nothing matches among the latest {DERIVED_ID_SEARCH_DEPTH:,} events. "
            "Try the event's external id."
        )
    if not rows and ArchiveFile.objects.filter(store=store, kept=True).exists():
        no_match_text += " Archived events are not searched."
    panels: list[Panel] = []
    if other_stores:
        panels.append(Notice(f"Nothing in {store} matches. These are in other stores."))
    title = f"“{text}”, the latest {MAX_RESULTS_PER_KIND} of each kind"
    return render_admin_page(
        request,
        "Search",
        searched=text,
        panels=[*panels, Table(title, ["Name", "Kind", "Whose", "Store"], cells, no_match_text)],
    )
