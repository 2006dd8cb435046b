"""Handles `Idempotency-Key`: the first answer for a store, route and key is replayed for 24 hours."""

import hashlib
from collections.abc import Callable, Collection
from datetime import timedelta
from http import HTTPStatus
from typing import NamedTuple

from django.db import transaction
from django.utils import timezone

from catalog.foundation.concurrency.locks import Lock, try_lock_until_commit
from catalog.foundation.refusals import Conflict, Forbidden
from catalog.stores.api.errors import KeyReused
from catalog.stores.models import IdempotentRequest, Store
from catalog.stores.tokens import Scope

KEPT_FOR = timedelta(hours=24)


class Reply(NamedTuple):
    """An encoded answer with its HTTP status, ready to be sent or stored."""

    status: int
    content: bytes
    replayed: bool = False
    # The scopes that the request used. A token must have them all to have the answer replayed.
    needs: Collection[str] = ()


def _replay(record: IdempotentRequest, body_hash: str, scopes: Collection[str]) -> Reply:
    """Returns the stored answer, unless the body differs, there is no answer yet, or a scope is missing."""
    if record.body_hash != body_hash:
        raise KeyReused("was already used with another body", "idempotency-key")
    if record.status is None:
        raise Conflict(
            "belongs to a request that is still running or was interrupted; check its result before you use a new key",
            "idempotency-key",
        )
    if missing := sorted(set(record.scopes) - set(scopes)):
        raise Forbidden(
            f"the answer under this idempotency key needs scopes that you lack: {', '.join(missing)}"
        )
    return Reply(record.status, record.answer.encode(), replayed=True)


def _record(request: IdempotentRequest, reply: Reply) -> Reply:
    """Stores the answer under its key, and returns it."""
    request.status, request.answer, request.scopes = reply.status, reply.content.decode(), sorted(reply.needs)
    if reply.status != HTTPStatus.FORBIDDEN:
        request.save()
    elif request.pk:
        # A 403 is not kept, or it would be replayed to a token that does have the scope.
        request.delete()
    return reply


def run_once(
    store: Store,
    route: str,
    key: str,
    body: bytes,
    run: Callable[[], Reply],
    *,
    atomic: bool,
    scopes: Collection[str] = tuple(Scope),
) -> Reply:
    """Calls `run` and stores its answer, or replays the answer that is already stored under the key.

    With `atomic`, the answer commits together with the work, so a crash leaves neither. Work that calls a
    gateway spans several transactions and cannot do that. Its key is committed first, and after a crash the
    key stays used, so that a retry cannot charge twice.
    """
    body_hash, now = hashlib.sha256(body).hexdigest(), timezone.now()
    with transaction.atomic():
        if not try_lock_until_commit(Lock.IDEMPOTENCY_KEY, f"{store.pk} {route} {key}"):
            raise Conflict("belongs to a request that is still running", "idempotency-key")
        record = IdempotentRequest.objects.filter(store=store, route=route, key=key).first()
        if record and record.expires_at > now:
            return _replay(record, body_hash, scopes)
        fresh = IdempotentRequest(
            pk=record.pk if record else None,
            store=store,
            route=route,
            key=key,
            body_hash=body_hash,
            expires_at=now + KEPT_FOR,
        )
        if atomic:
            return _record(fresh, run())
        fresh.save()
    return _record(fresh, run())
