"""Dating the terms that bills rest on. The other tables hold what is true now, and this one what was true when."""

from collections.abc import Mapping
from datetime import datetime
from typing import Any

import msgspec

from catalog.foundation.locks import Lock, lock_until_commit
from catalog.stores.models import DatedTerms, Store

Kind = DatedTerms.Kind


def as_json(facts: object) -> Any:
    """The APIs parse times and numbers into subclasses, which msgspec does not write by itself."""
    return msgspec.to_builtins(
        facts, enc_hook=lambda value: value.isoformat() if isinstance(value, datetime) else str(value)
    )


def date_terms(
    store_id: int, kind: Kind, subject: int, facts: Mapping[str, Any] | None, now: datetime, cause: str = ""
) -> int:
    """Call it in the transaction that makes the facts true. Returns their step."""
    row = DatedTerms.objects.create(
        store_id=store_id,
        kind=kind,
        subject=subject,
        facts=as_json(facts),
        since=now,
        cause=cause,
    )
    return row.step or 0


def date_store_terms(store: Store, kind: Kind, subject: int, facts: Mapping[str, Any] | None) -> None:
    """Waits for the bills being written, so that each of them lies wholly before the change or wholly after."""
    lock_until_commit(Lock.TERMS, store.pk)
    date_terms(store.pk, kind, subject, facts, store.now())


def hold_store_terms(store_id: int) -> None:
    """Keeps the store's rates, tax rates and settings as they are until commit."""
    lock_until_commit(Lock.TERMS, store_id, shared=True)
