"""Creates, changes and deletes a store's webhook endpoints."""

import base64
import secrets
from typing import Any

from django.db import transaction

from catalog.foundation.changes import apply_changes, validate
from catalog.foundation.refusals import WrongState
from catalog.stores.models import Store
from subscriptions.webhooks.models import Endpoint
from subscriptions.webhooks.transport import check_url

MAX_ENDPOINTS = 100


def _save(endpoint: Endpoint) -> Endpoint:
    check_url(endpoint.url)
    validate(endpoint)
    endpoint.save()
    return endpoint


def create_endpoint(store: Store, *, secret: str | None = None, **fields: Any) -> Endpoint:
    if store.endpoints.count() >= MAX_ENDPOINTS:
        raise WrongState(f"a store can have at most {MAX_ENDPOINTS} webhook endpoints")
    secret = secret or f"whsec_{base64.b64encode(secrets.token_bytes(33)).decode()}"
    return _save(Endpoint(store=store, secret=secret, **fields))


@transaction.atomic
def update_endpoint(endpoint: Endpoint, **changes: Any) -> Endpoint:
    endpoint.refresh_from_db(from_queryset=Endpoint.objects.select_for_update(no_key=True))
    apply_changes(endpoint, changes)
    return _save(endpoint)


@transaction.atomic
def delete_endpoint(endpoint: Endpoint) -> None:
    # The lock waits for any transaction that is adding a delivery, so that the new delivery is deleted too.
    for current in Endpoint.objects.filter(pk=endpoint.pk).select_for_update():
        list(current.deliveries.select_for_update().values_list("pk"))
        current.delete()
