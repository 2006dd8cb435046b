from collections.abc import Sequence

from catalog.stores.api.authentication import forget
from catalog.stores.api.errors import Unauthenticated
from catalog.stores.api.views import ApiView
from usage.ingest.groups import record_in_a_group
from usage.ingest.readings import Outcome, Reading, Rejected
from usage.ingest.targets import TokenGone


def report(view: ApiView, readings: Sequence[Reading | Rejected], *, want_ids: bool = False) -> Outcome:
    """Every API's way into ingest. A token that was only remembered is checked in the same transaction."""
    try:
        outcome = record_in_a_group(view.store.pk, readings, want_ids=want_ids, secret_hashes=view.unchecked)
    except TokenGone:
        forget(*view.unchecked)
        raise Unauthenticated("the token is not valid") from None
    view.unchecked = ()
    return outcome
