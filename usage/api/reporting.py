"""The entry point through which all four APIs pass usage events to ingest."""

from collections.abc import Sequence

from catalog.stores.api.authentication import drop_cached_tokens
from catalog.stores.api.errors import Unauthenticated
from catalog.stores.api.views import ApiView
from usage.ingest.context import TokenNoLongerValid
from usage.ingest.group_commit import record_in_a_group
from usage.ingest.incoming import IncomingEvent, IngestOutcome, Rejected


def report(
    view: ApiView, readings: Sequence[IncomingEvent | Rejected], *, want_ids: bool = False
) -> IngestOutcome:
    """Stores a request's events, and returns what became of each.

    If the request's token came from the cache, ingest verifies it in the same transaction.
    """
    try:
        outcome = record_in_a_group(view.store.pk, readings, want_ids=want_ids, secret_hashes=view.unchecked)
    except TokenNoLongerValid:
        drop_cached_tokens(*view.unchecked)
        raise Unauthenticated("the token is not valid") from None
    view.unchecked = ()
    return outcome
