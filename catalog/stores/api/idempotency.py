"""`Idempotency-Key`: one answer per store, route and key, kept for 24 hours."""

import hashlib
from collections.abc import Callable
from datetime import timedelta
from typing import NamedTuple

from django.db import transaction
from django.utils import timezone

from catalog.foundation.locks import Lock, holding
from catalog.foundation.refusals import Conflict
from catalog.stores.api.errors import KeyReused
from catalog.stores.models import IdempotentRequest, Store

KEPT_FOR = timedelta(hours=24)


class Reply(NamedTuple):
    status: int
    content: bytes
    replayed: bool = False


def run_once(
    store: Store, route: str, key: str, body: bytes, run: Callable[[], Reply], *, atomic: bool
) -> Reply:
    """With `atomic`, the answer commits together with the work, so a crash leaves neither.

    Work that calls a gateway spans transactions. Its key is committed first, and stays used up by a crash.
    """
    body_hash = hashlib.sha256(body).hexdigest()
    now = timezone.now()

    with holding(Lock.IDEMPOTENCY_KEY, f"{store.pk} {route} {key}", wait=False) as held:
        if not held:
            raise Conflict("belongs to a request that is still running", "idempotency-key")
        record = IdempotentRequest.objects.filter(store=store, route=route, key=key).first()
        if record and record.expires_at > now:
            if record.body_hash != body_hash:
                raise KeyReused("was already used with another body", "idempotency-key")
            if record.status is None:
                raise Conflict(
                    "belongs to a request that was interrupted; check its result before you use a new key",
                    "idempotency-key",
                )
            return Reply(record.status, record.answer.encode(), replayed=True)

        fresh = IdempotentRequest(
            pk=record.pk if record else None,
            store=store,
            route=route,
            key=key,
            body_hash=body_hash,
            expires_at=now + KEPT_FOR,
        )

        def run_and_record() -> Reply:
            reply = run()
            fresh.status, fresh.answer = reply.status, reply.content.decode()
            fresh.save()
            return reply

        if atomic:
            with transaction.atomic():
                return run_and_record()
        fresh.save()
        return run_and_record()
