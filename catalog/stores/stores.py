"""Creating a store and editing its settings."""

from datetime import datetime
from itertools import pairwise
from typing import Any

from django.db import transaction
from django.dispatch import Signal

from catalog.foundation.changes import apply_changes, validate
from catalog.foundation.formats.places import country_code
from catalog.foundation.formats.times import whole_second
from catalog.foundation.formats.vat import MEMBER_STATES
from catalog.foundation.refusals import Conflict, Invalid
from catalog.stores.brand import set_logo
from catalog.stores.dated_terms import Kind, record_store_terms
from catalog.stores.models import Store

MAX_RETRY_HOURS = 90 * 24
MAX_REMINDER_DAYS = 365
# The settings that affect a bill. A change to any of them records a version of the store's terms.
DATED_FIELDS = (
    "final_base_fee",
    "grace_hours",
    "review_above",
    "country",
    "reverse_charge",
    "invoice_prefix",
    "first_invoice_number",
)

# Sent after an edit, with the `store` and the names of the `changed` fields. Its receivers reschedule work
# that is already waiting, such as reminders and renewals in their grace.
settings_changed = Signal()


def _check_rising(numbers: list[int], most: int, field: str) -> None:
    """Refuses a list unless each number is greater than the one before, and all are from 1 to `most`."""
    if any(earlier >= later for earlier, later in pairwise([0, *numbers, most + 1])):
        raise Invalid(f"must rise, from 1 to at most {most}", field)


def _check(store: Store) -> None:
    """Normalizes the store's country code, and raises `Invalid` for any setting that is wrong."""
    if store.country:
        store.country = country_code(store.country)
    validate(store)
    _check_rising(store.retry_hours, MAX_RETRY_HOURS, "retry_hours")
    _check_rising(store.reminder_days, MAX_REMINDER_DAYS, "reminder_days")
    if store.reverse_charge and store.country not in MEMBER_STATES:
        raise Invalid("needs the store's country, which must be in the EU", "reverse_charge")
    if store.e_invoices and not store.country:
        raise Invalid("needs the store's country", "e_invoices")
    prefix = store.invoice_prefix
    if not prefix.isprintable() or prefix[-1:].isdigit() or prefix.upper() == "CN-":
        raise Invalid(
            "must be printable, must not end in a digit, and must not be CN-, which credit notes have",
            "invoice_prefix",
        )


def _record_terms_version(store: Store) -> None:
    record_store_terms(store, Kind.STORE, store.pk, {name: getattr(store, name) for name in DATED_FIELDS})


@transaction.atomic
def create_store(name: str, *, sandbox: bool, clock: datetime | None = None, **details: Any) -> Store:
    if clock and not sandbox:
        raise Invalid("can be set only in a sandbox store", "clock")
    store = Store(name=name, sandbox=sandbox, clock=whole_second(clock) if clock else None, **details)
    _check(store)
    store.save()
    _record_terms_version(store)
    return store


@transaction.atomic
def update_store(store: Store, **changes: Any) -> Store:
    """Edits a store's settings.

    Besides the model's fields, `changes` can have `logo`, which is an image's bytes or None to remove it, and
    `next_invoice_number`, which can change only until the first invoice is issued.
    """
    store = Store.objects.select_for_update(no_key=True).get(pk=store.pk)
    number = changes.pop("next_invoice_number", None)
    if number and number != store.next_invoice_number:
        changes["first_invoice_number"] = number
    if "logo" in changes:
        set_logo(store, changes.pop("logo"))
    changed = apply_changes(store, changes)
    _check(store)
    store.save()
    settings_changed.send(Store, store=store, changed=changed)
    if changed.intersection(DATED_FIELDS):
        _record_terms_version(store)
    # This check comes last because recording the terms waits for any invoice that is being issued, so the
    # check sees that invoice's number. A refusal rolls the whole edit back.
    if "first_invoice_number" in changed or number:
        wanted_number = number or store.first_invoice_number
        if store.next_invoice_number != wanted_number:
            raise Conflict(
                "cannot change once an invoice has been issued, since numbers have no gaps",
                "next_invoice_number",
            )
    return store
