"""`Idempotency-Key`: one answer per store, route and key, kept for 24 hours."""

import hashlib
from collections.abc import Callable, Collection
from datetime import timedelta
from http import HTTPStatus
from typing import NamedTuple

from django.db import transaction
from django.utils import timezone

from catalog.foundation.locks import Lock, try_lock_until_commit
from catalog.foundation.refusals import Conflict, Forbidden
from catalog.stores.api.errors import KeyReused
from catalog.stores.models import IdempotentRequest, Store
from catalog.stores.tokens import Scope

KEPT_FOR = timedelta(hours=24)


class Reply(NamedTuple):
    status: int
    content: bytes
    replayed: bool = False
    # The scopes that it took to get this answer.
    needs: Collection[str] = ()


def _replay(record: IdempotentRequest, body_hash: str, scopes: Collection[str]) -> Reply:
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
    request.status, request.answer, request.scopes = reply.status, reply.content.decode(), sorted(reply.needs)
    if reply.status != HTTPStatus.FORBIDDEN:
        request.save()
    elif request.pk:  # A narrower token's refusal must not become the answer for a wider one.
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
    """With `atomic`, the answer commits together with the work, so a crash leaves neither.

    Work that calls a gateway spans transactions. Its key is committed first, and stays used up by a crash.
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
