"""Group commit: the reports that wait in a process for one store share a transaction.

Nobody waits for company: whoever came during one group forms the next. A group waits for no customer's lock, and
survives no error. Those concerned go on alone, each on their own thread.
"""

import logging
import threading
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from itertools import chain

from django.db import IntegrityError, OperationalError, connection, transaction

from catalog.foundation.connections import drop_if_lost
from usage.ingest.readings import Outcome, Reading, Rejected, addresses
from usage.ingest.record import record_usage
from usage.ingest.targets import MOST_ADVISORY_LOCKS, Busy, TokenGone

logger = logging.getLogger(__name__)

MOST_EVENTS = 3200
# Groups have threads of their own. PostgreSQL stores rows far faster over one busy connection than over many in turn.
COMMITTERS = 4
# Being ready for a repeat is a fifth of PostgreSQL's work. So a group is first tried as if it had none, unless its
# store has sent one within so many seconds.
WARY_SECONDS = 600


@dataclass(eq=False, slots=True)
class _Member:
    readings: Sequence[Reading | Rejected]
    want_ids: bool
    secret_hashes: Sequence[str]
    names: set[str]
    # Held until its group has ended.
    waiting: threading.Lock = field(default_factory=threading.Lock)
    # With neither, it goes on alone.
    outcome: Outcome | None = None
    doubt: str | None = None


_guard = threading.Lock()
_committers = ThreadPoolExecutor(COMMITTERS, "committer")
# A store is here for as long as a committer serves it, or is about to.
_waiting: dict[int, list[_Member]] = {}
_wary_until: dict[int, float] = {}


def _share_out(whole: Outcome, members: Sequence[_Member]) -> None:
    start = 0
    for member in members:
        own = range(start, start := start + len(member.readings))
        duplicates = {index - own.start for index in whole.duplicates if index in own}
        rejected = {index - own.start: why for index, why in whole.rejected.items() if index in own}
        ids = (
            {at - own.start: whole.event_ids[at] for at in own if at in whole.event_ids}
            if member.want_ids
            else {}
        )
        member.outcome = Outcome(len(own) - len(duplicates) - len(rejected), duplicates, rejected, ids)


def _record(store_id: int, members: Sequence[_Member]) -> None:
    whole, all_new = None, time.monotonic() >= _wary_until.get(store_id, 0)
    try:
        with transaction.atomic():
            whole = record_usage(
                store_id,
                list(chain.from_iterable(member.readings for member in members)),
                want_ids=any(member.want_ids for member in members),
                secret_hashes={each for member in members for each in member.secret_hashes},
                wait=False,
                all_new=all_new,
            )
    except Busy as busy:
        free = [member for member in members if busy.names.isdisjoint(addresses(member.readings))]
        if 0 < len(free) < len(members):
            _record(store_id, free)
    except Exception as error:
        if all_new and isinstance(error, IntegrityError):
            _wary_until[store_id] = time.monotonic() + WARY_SECONDS
            _record(store_id, members)
            return
        # Once the commit has been asked for, going on alone could count an event twice.
        for member in members if whole else ():
            member.doubt = str(error)
        drop_if_lost()
        if not isinstance(error, TokenGone | OperationalError):
            logger.warning("A group of %d reports failed: %r", len(members), error)
    else:
        if whole.duplicates:
            _wary_until[store_id] = time.monotonic() + WARY_SECONDS
        _share_out(whole, members)


def _take_group(queue: list[_Member]) -> list[_Member]:
    group, names, events = list[_Member](), set[str](), 0
    for member in queue:
        names, events = names | member.names, events + len(member.readings)
        if group and (len(names) > MOST_ADVISORY_LOCKS or events > MOST_EVENTS):
            break
        group.append(member)
    del queue[: len(group)]
    return group


def _serve(store_id: int) -> None:
    while True:
        with _guard:
            if not (group := _take_group(_waiting[store_id])):
                del _waiting[store_id]
                return
        try:
            _record(store_id, group)
        finally:
            for member in group:
                member.waiting.release()
        if len(_waiting) > COMMITTERS:  # Another store's turn.
            _committers.submit(_serve, store_id)
            return


def _join(store_id: int, member: _Member) -> None:
    member.waiting.acquire()
    with _guard:
        if store_id not in _waiting:
            _committers.submit(_serve, store_id)
        _waiting.setdefault(store_id, []).append(member)
    member.waiting.acquire()


def record_in_a_group(
    store_id: int,
    readings: Sequence[Reading | Rejected],
    *,
    want_ids: bool = False,
    secret_hashes: Sequence[str] = (),
) -> Outcome:
    """As `record_usage`. In a transaction of the caller's, or for very many customers, it goes alone."""
    member = _Member(readings, want_ids, secret_hashes, addresses(readings))
    if len(member.names) <= MOST_ADVISORY_LOCKS and not connection.in_atomic_block:
        _join(store_id, member)
    if member.doubt is not None:
        raise OperationalError(member.doubt)
    if member.outcome is None:
        drop_if_lost()
        return record_usage(store_id, readings, want_ids=want_ids, secret_hashes=secret_hashes)
    return member.outcome
