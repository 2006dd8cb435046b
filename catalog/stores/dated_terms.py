"""Writes the dated terms: the history of everything that a bill depends on.

The other tables say what is true now. `DatedTerms` says what was true when, so that the auditor can work out
a past bill again.
"""

from collections.abc import Mapping
from datetime import datetime
from typing import Any

import msgspec

from catalog.foundation.concurrency.locks import Lock, lock_until_commit
from catalog.stores.models import DatedTerms, Store

Kind = DatedTerms.Kind


def as_json(facts: object) -> Any:
    """Converts facts to plain JSON values.

    The APIs parse times and numbers into subclasses of the usual types, which msgspec cannot encode unaided.
    """
    return msgspec.to_builtins(
        facts, enc_hook=lambda value: value.isoformat() if isinstance(value, datetime) else str(value)
    )


def record_terms(
    store_id: int, kind: Kind, subject: int, facts: Mapping[str, Any] | None, now: datetime, cause: str = ""
) -> int:
    """Records a version of one subject's terms, and returns its sequence number.

    Call it in the transaction that makes the facts true. Pass None as the facts if the subject was deleted.
    """
    row = DatedTerms.objects.create(
        store_id=store_id,
        kind=kind,
        subject=subject,
        facts=as_json(facts),
        since=now,
        cause=cause,
    )
    return row.step or 0


def record_store_terms(store: Store, kind: Kind, subject: int, facts: Mapping[str, Any] | None) -> None:
    """Records a version of terms that affect the whole store, such as a price or a tax rate.

    It first locks the store's terms exclusively, which waits for the bills that are being written. Each bill
    therefore lies wholly before the change or wholly after it.
    """
    lock_until_commit(Lock.TERMS, store.pk)
    record_terms(store.pk, kind, subject, facts, store.now())


def lock_store_terms_shared(store_id: int) -> None:
    """Takes a shared lock that keeps the store's rates, tax rates and settings unchanged until commit."""
    lock_until_commit(Lock.TERMS, store_id, shared=True)
