"""Creates, updates and finds customers."""

from typing import Any

from django.db import transaction
from django.db.models import Q

from catalog.foundation.changes import apply_changes, refuse_duplicate, validate
from catalog.foundation.concurrency.locks import Lock, lock_until_commit
from catalog.foundation.formats.places import country_code
from catalog.foundation.refusals import Conflict, WrongState
from catalog.stores.models import Store
from subscriptions.dated_terms import record_customer_terms
from subscriptions.locking import lock_customer
from subscriptions.models import Customer


def customer_search_filter(word: str) -> Q:
    """Returns a filter for customers with `word` in their name, company or email, or as their external id.

    An empty `word` matches every customer.
    """
    if not word:
        return Q()
    named = Q(first_name__icontains=word) | Q(last_name__icontains=word) | Q(company__icontains=word)
    return named | Q(email__icontains=word) | Q(external_id=word)


def lock_unerased_customer(customer: Customer) -> None:
    """Locks the customer and reads their row again. Raises `WrongState` if they have been erased.

    Use this before any action that would give a customer new details, credit or subscriptions.
    """
    lock_customer(customer.pk)
    customer.refresh_from_db()
    if customer.erased_at:
        raise WrongState("this customer has been erased; create a new one")


def _save(customer: Customer) -> Customer:
    customer.updated_at = customer.store.now()
    validate(customer)
    if country := customer.address.country:
        country_code(country)
    with refuse_duplicate(
        "external_id_in_use", Conflict(f"'{customer.external_id}' is already in use", "external_id")
    ):
        customer.save()
    return customer


@transaction.atomic
def create_customer(store: Store, **fields: Any) -> Customer:
    customer = _save(Customer(store=store, created_at=store.now(), **fields))
    record_customer_terms(customer, customer.updated_at)
    return customer


@transaction.atomic
def update_customer(customer: Customer, **changes: Any) -> Customer:
    """Changes a customer's fields. A new address or tax exemption also records a version of their terms."""
    lock_unerased_customer(customer)
    before, email = (customer.address, customer.tax_exempt), customer.email
    apply_changes(customer, changes)
    if customer.email.lower() != email.lower():
        customer.link_version += 1  # Links that were sent to the old address stop working.
    _save(customer)
    if (customer.address, customer.tax_exempt) != before:
        record_customer_terms(customer, customer.updated_at)
    return customer


def lock_email_and_find_customer(store: Store, email: str) -> Customer | None:
    """Returns the store's oldest customer with this email, ignoring case, or None.

    The email is locked until commit, so two callers cannot both find nobody and both create a customer.
    """
    lock_until_commit(Lock.CUSTOMER_EMAIL, f"{store.pk} {email.upper()}")
    return Customer.objects.filter(store=store, email__iexact=email).order_by("pk").first()


@transaction.atomic
def get_or_create_by_email(store: Store, email: str, **fields: Any) -> Customer:
    """Returns the store's oldest customer with this email, unchanged, or else creates one with `fields`."""
    return lock_email_and_find_customer(store, email) or create_customer(store, email=email, **fields)
