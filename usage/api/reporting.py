"""The entry point through which all four APIs pass usage events to ingest."""

from collections.abc import Sequence

from catalog.stores.api.authentication import forget
from catalog.stores.api.errors import Unauthenticated
from catalog.stores.api.views import ApiView
from usage.ingest.groups import record_in_a_group
from usage.ingest.readings import Outcome, Reading, Rejected
from usage.ingest.targets import TokenGone


def report(view: ApiView, readings: Sequence[Reading | Rejected], *, want_ids: bool = False) -> Outcome:
    """Stores a request's events, and returns what became of each.

    If the request's token came from the cache, ingest verifies it in the same transaction.
    """
    try:
        outcome = record_in_a_group(view.store.pk, readings, want_ids=want_ids, secret_hashes=view.unchecked)
    except TokenGone:
        forget(*view.unchecked)
        raise Unauthenticated("the token is not valid") from None
    view.unchecked = ()
    return outcome
