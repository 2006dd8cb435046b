"""The admin actions that void events: one event, those that match a search, a time range, or an import.

Each action shows its effect on bills before the operator confirms it.
"""

from collections import Counter
from collections.abc import Callable, Iterator
from datetime import datetime
from functools import partial
from typing import Any

from django import forms
from django.contrib import admin
from django.http import HttpRequest

from billing.corrections.voiding import VoidResult, undo_import, void_events, void_time_range
from catalog.currencies import money
from catalog.stores.admin.actions import AdminAction
from catalog.stores.admin.display import Facts, Notice, Panel, Table, link
from catalog.stores.admin.forms import ActionForm, datetime_field
from catalog.stores.models import Store
from subscriptions.models import Customer, Subscription
from usage.admin.imports import UploadAdmin
from usage.models import Event, Upload
from usage.voiding import EventSelection

MAX_LISTED = 50
VOID_WARNING = (
    "Voided events stay visible, and count for nothing. This cannot be undone, "
    "and their external ids stay duplicates, so corrected events need new ones."
)


class VoidReasonForm(ActionForm):
    reason = forms.CharField(max_length=500, help_text="It shows beside each event.")
    refund = forms.BooleanField(
        required=False,
        help_text="What a paid invoice gives back goes the way it came. Otherwise it becomes credit.",
    )


class EventSearchForm(ActionForm):
    event_name = forms.CharField(required=False, max_length=64, help_text="Empty means every meter.")
    start = datetime_field("From", required=False, help_text="Included.")
    to = datetime_field("To", required=False, help_text="Excluded.")


class VoidForm(VoidReasonForm, EventSearchForm):
    external_ids = forms.CharField(
        required=False,
        widget=forms.Textarea,
        help_text="One on each line. Empty means all that fit the rest.",
    )
    field_order = ["event_name", "start", "to", "external_ids"]


class VoidTimeRangeForm(VoidReasonForm, EventSearchForm):
    start = datetime_field("From", help_text="Included.")
    to = datetime_field("To", help_text="Excluded.")


def _effect_panels(voided: VoidResult, title: str) -> list[Panel]:
    """Returns panels that show what a void, or its dry run, does to each bill."""
    changes = Counter[str]()
    for effect in voided.effects:
        changes[effect.subscription.currency] += effect.change
    total = " and ".join(money(amount, currency) for currency, amount in changes.items()) or "None"
    rows = [
        (
            link(each.subscription, each.subscription.customer),
            link(each.invoice),
            each.what,
            money(each.change, each.subscription.currency),
        )
        for each in voided.effects[:MAX_LISTED]
    ]
    truncation_note = (
        f" (the first {MAX_LISTED} of {len(voided.effects):,})" if len(voided.effects) > MAX_LISTED else ""
    )
    return [
        *(Notice(f"Not for {who}: {why}.", "bad") for who, why in voided.refused[:MAX_LISTED]),
        Facts(title, {"Events": f"{voided.events:,}", "Change before tax": total}),
        Table(
            f"Bills{truncation_note}",
            ["Customer", "Invoice", "What happens", "Change"],
            rows,
            "No bill changes.",
        ),
    ]


def _void_action(
    label: str,
    explanation: str,
    void: Callable[..., VoidResult],
    form: type[ActionForm],
    initial: dict[str, Any],
) -> AdminAction:
    """Returns an admin action that calls `void` with the form's data. Its preview is a dry run."""
    return AdminAction(
        "void",
        label,
        lambda: f"{explanation} {VOID_WARNING}".strip(),
        lambda **given: _effect_panels(void(**given), "Voided"),
        form,
        initial,
        preview=lambda **given: _effect_panels(void(**given, dry_run=True), "To be voided"),
        danger=True,
    )


def void_matching_events_action(
    request: HttpRequest, customer: Customer, subscription: Subscription | None = None
) -> AdminAction:
    """Returns the admin action that voids a customer's events, or only those of one subscription.

    The events page links here with its search in the query string, and the form opens with that search.
    """

    def void(
        event_name: str, start: datetime | None, to: datetime | None, external_ids: str, **options: Any
    ) -> VoidResult:
        ids = [line.strip() for line in external_ids.splitlines() if line.strip()]
        selection = EventSelection(customer, subscription, event_name or None, ids or None, start, to)
        return void_events(selection, now=customer.store.now(), **options)

    initial = {name: request.GET.get(name, "") for name in EventSearchForm.base_fields}
    return _void_action("Void events", "", void, VoidForm, initial)


def void_time_range_action(store: Store) -> AdminAction:
    """Returns the admin action that voids every customer's events within a time range."""

    def void(event_name: str, start: datetime, to: datetime, **options: Any) -> VoidResult:
        return void_time_range(store, event_name, start, to, **options)

    explanation = "This takes in every customer. For one, open their Events."
    return _void_action("Void a stretch of time", explanation, void, VoidTimeRangeForm, {})


def void_event_action(event: Event, customer: Customer) -> AdminAction:
    """Returns the admin action that voids a single event."""
    void = partial(void_events, EventSelection(customer, event=event), now=customer.store.now())
    return _void_action("Void this event", "", void, VoidReasonForm, {})


class UndoableUploadAdmin(UploadAdmin):
    """The page for imported files, with the action that voids every event that a file stored."""

    def row_actions(self, request: HttpRequest, row: Upload) -> Iterator[AdminAction]:
        yield from super().row_actions(request, row)
        # The file's events are found by `first_step`, the sequence number that was drawn before it stored
        # any.
        if row.finished and row.first_step and not (row.dry_run or row.undone_at):
            explanation = (
                "Every event that this file stored is voided, "
                "and stays so if its row is imported again unchanged."
            )
            yield _void_action(
                "Undo this import",
                explanation,
                partial(undo_import, row, now=row.store.now()),
                VoidReasonForm,
                {},
            )


admin.site.register(Upload, UndoableUploadAdmin)
