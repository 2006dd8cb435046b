"""Group commit: concurrent reports to one store, within one process, share a transaction.

A report is one request's events. No report is delayed to fill a group: those that arrive while one group is
being committed form the next. A group never waits for a customer's lock. If it meets such a lock or an
error, each affected report is recorded alone, on its own request's thread.
"""

import logging
import threading
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from itertools import chain

from django.db import IntegrityError, OperationalError, connection, transaction

from catalog.foundation.database.connections import drop_if_lost
from usage.ingest.context import MAX_ADVISORY_LOCKS, CustomersBusy, TokenNoLongerValid
from usage.ingest.incoming import IncomingEvent, IngestOutcome, Rejected, owner_ids
from usage.ingest.record import record_usage

logger = logging.getLogger(__name__)

# The most events in one group, unless a single report has more.
MAX_EVENTS = 3200
# How many threads commit groups. Groups have their own threads because PostgreSQL stores rows far faster over
# one busy connection than over many connections in turn.
COMMITTERS = 4
# Checking for duplicates is a fifth of PostgreSQL's work on an insert. So a group is first inserted as if it
# had none, unless its store has sent a duplicate within this many seconds.
EXPECT_DUPLICATES_SECONDS = 600


@dataclass(eq=False, slots=True)
class _Member:
    """One report that is waiting to be committed in a group."""

    readings: Sequence[IncomingEvent | Rejected]
    want_ids: bool
    secret_hashes: Sequence[str]
    # The ids of the subscriptions and customers that its events name.
    names: set[str]
    # The request's thread blocks on this lock, which the committer releases when the group has ended.
    waiting: threading.Lock = field(default_factory=threading.Lock)
    # Set if the group committed. If neither this nor `commit_error` is set, the report is recorded alone.
    outcome: IngestOutcome | None = None
    # Set if the commit itself failed, so that it is unknown whether the events were stored.
    commit_error: str | None = None


_guard = threading.Lock()
_committers = ThreadPoolExecutor(COMMITTERS, "committer")
# The queued reports, by store id. A store has an entry while a committer is serving it, or is about to.
_waiting: dict[int, list[_Member]] = {}
_expect_duplicates_until: dict[int, float] = {}


def _split_outcome(group_outcome: IngestOutcome, members: Sequence[_Member]) -> None:
    """Gives each member its own part of the group's outcome, indexed from the member's first event."""
    start = 0
    for member in members:
        own = range(start, start + len(member.readings))
        start = own.stop
        duplicates = {index - own.start for index in group_outcome.duplicates if index in own}
        rejected = {index - own.start: why for index, why in group_outcome.rejected.items() if index in own}
        ids: dict[int, str] = {}
        if member.want_ids:
            ids = {at - own.start: group_outcome.event_ids[at] for at in own if at in group_outcome.event_ids}
        member.outcome = IngestOutcome(len(own) - len(duplicates) - len(rejected), duplicates, rejected, ids)


def _record(store_id: int, members: Sequence[_Member]) -> None:
    """Records the members' events in one transaction, and sets their outcomes if it commits.

    If some customers are locked, it tries again without their reports. If it meets a duplicate that it did
    not expect, it tries again with duplicates allowed for.
    """
    group_outcome, all_new = None, time.monotonic() >= _expect_duplicates_until.get(store_id, 0)
    try:
        with transaction.atomic():
            group_outcome = record_usage(
                store_id,
                list(chain.from_iterable(member.readings for member in members)),
                want_ids=any(member.want_ids for member in members),
                secret_hashes={each for member in members for each in member.secret_hashes},
                wait=False,
                all_new=all_new,
            )
    except CustomersBusy as busy:
        free = [member for member in members if busy.names.isdisjoint(owner_ids(member.readings))]
        if 0 < len(free) < len(members):
            _record(store_id, free)
    except Exception as error:
        if all_new and isinstance(error, IntegrityError):
            _expect_duplicates_until[store_id] = time.monotonic() + EXPECT_DUPLICATES_SECONDS
            _record(store_id, members)
            return
        if group_outcome:
            # The commit was sent and may have succeeded. Recording again could count an event twice.
            for member in members:
                member.commit_error = str(error)
        drop_if_lost()
        if not isinstance(error, TokenNoLongerValid | OperationalError):
            logger.warning("A group of %d reports failed: %r", len(members), error)
    else:
        if group_outcome.duplicates:
            _expect_duplicates_until[store_id] = time.monotonic() + EXPECT_DUPLICATES_SECONDS
        _split_outcome(group_outcome, members)


def _take_group(queue: list[_Member]) -> list[_Member]:
    """Removes and returns as many reports from the front of the queue as fit in one group."""
    group, names, events = list[_Member](), set[str](), 0
    for member in queue:
        names, events = names | member.names, events + len(member.readings)
        if group and (len(names) > MAX_ADVISORY_LOCKS or events > MAX_EVENTS):
            break
        group.append(member)
    del queue[: len(group)]
    return group


def _serve(store_id: int) -> None:
    """Commits one group after another for the store, until its queue is empty. Runs on a committer thread."""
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
        # Other stores are waiting for a committer, so this store goes to the back of the line.
        if len(_waiting) > COMMITTERS:
            _committers.submit(_serve, store_id)
            return


def _join(store_id: int, member: _Member) -> None:
    """Queues the report, and blocks until its group has ended."""
    member.waiting.acquire()
    with _guard:
        if store_id not in _waiting:
            _committers.submit(_serve, store_id)
        _waiting.setdefault(store_id, []).append(member)
    member.waiting.acquire()


def record_in_a_group(
    store_id: int,
    readings: Sequence[IncomingEvent | Rejected],
    *,
    want_ids: bool = False,
    secret_hashes: Sequence[str] = (),
) -> IngestOutcome:
    """Records events as `record_usage` does, but in a transaction shared with concurrent reports.

    The events are recorded alone if the caller is already in a transaction, or if they name more than
    `MAX_ADVISORY_LOCKS` subscriptions and customers.
    """
    member = _Member(readings, want_ids, secret_hashes, owner_ids(readings))
    if len(member.names) <= MAX_ADVISORY_LOCKS and not connection.in_atomic_block:
        _join(store_id, member)
    if member.commit_error is not None:
        raise OperationalError(member.commit_error)
    if member.outcome is None:
        drop_if_lost()
        return record_usage(store_id, readings, want_ids=want_ids, secret_hashes=secret_hashes)
    return member.outcome
