"""Chooses the settled periods, and moves their events into the archive.

Files are written and read back first. One transaction then deletes the events and marks the files as kept,
so a run that is killed at any point loses nothing.
"""

import logging
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

from dateutil.relativedelta import relativedelta
from django.conf import settings
from django.db import connection, transaction
from django.db.models import Count, Exists, Max, OuterRef, QuerySet
from django.db.models.functions import TruncMonth

from catalog.foundation.concurrency.leases import SECONDS, hold_lease
from catalog.foundation.concurrency.locks import Lock, lock_until_commit
from catalog.foundation.formats.times import iso
from catalog.foundation.refusals import Refusal, WrongState
from catalog.stores.audit import record_change
from catalog.stores.models import Store
from subscriptions.locking import lock_customer
from subscriptions.models import Customer, Period
from usage.archive.files import BadFile, checksum, new_file, parse_location, remove_unused_files, write_file
from usage.archive.rows import delete_rows, stored_rows
from usage.models import ArchiveFile, ArchivePart, ArchiveSweep, Event, Segment

logger = logging.getLogger(__name__)

MINIMUM_AGE = timedelta(days=90)
# A run works in rounds, each with its own files and one transaction. A round takes customers until it reaches
# either limit. One customer's events are never split between rounds.
MAX_CUSTOMERS, ENOUGH_EVENTS = 200, 1_000_000
# How often a round is tried, if its events keep changing before they can be deleted.
TRIES = 3
_CLOSE_TIME = """
    INSERT INTO usage_archivedtime AS old (customer_id, before) VALUES (%s, %s)
    ON CONFLICT (customer_id) DO UPDATE SET before = greatest(old.before, excluded.before)
"""


@dataclass
class ArchiveResult:
    """The result of an archive run."""

    # The cutoff that was used, which may be earlier than the one asked for.
    before: datetime
    events: int = 0
    files: int = 0
    # How many files from earlier runs were found at the new location, and how many are still read elsewhere.
    followed: int = 0
    elsewhere: int = 0


@dataclass
class _CustomerWork:
    """The events of one customer that are to be archived."""

    customer_id: int
    # The result of `_version` when the events were chosen.
    version: tuple[int, int]
    segment_ids: list[int]
    # The number of events in each month, in UTC.
    by_month: Counter[datetime]
    # The end of the customer's archived time, once these events have moved.
    until: datetime


def _settled_segments(before: datetime) -> QuerySet[Segment]:
    """Returns the segments not yet archived whose period had ended by `before` and has no unpaid invoice."""
    unsettled = Period.objects.filter(
        pk=OuterRef("period"), invoices__status__in=["OPEN", "HELD", "UNCOLLECTIBLE"]
    )
    closed = {"period__state": Period.State.CLOSED, "period__rebillable": False, "period__end__lte": before}
    return Segment.objects.filter(
        ~Exists(unsettled), sealed=True, archived=False, unbilled_reason="", **closed
    )


def _version(customer_id: int) -> tuple[int, int]:
    """Returns a value that changes whenever the customer's settled events do.

    Only voiding and erasure change such events. Voiding adds a `Voiding`, and erasure raises
    `link_version`.
    """
    return Customer.objects.values_list("link_version").annotate(Count("voidings")).get(pk=customer_id)


def _work_for(customer_id: int, before: datetime) -> _CustomerWork | None:
    """Returns what can be archived of this customer's events, or None if nothing can."""
    version, segments = (
        _version(customer_id),
        _settled_segments(before).filter(subscription__customer=customer_id),
    )
    periods = {pk: (period, end) for pk, period, end in segments.values_list("pk", "period", "period__end")}
    events = Event.objects.filter(customer=customer_id, segment__in=periods)
    counted = events.values_list("segment", TruncMonth("event_at", tzinfo=UTC)).annotate(
        Count("pk"), Max("event_at")
    )
    # A period that awaited payment also has events from after its end. If any is too recent, the period
    # stays.
    young = {periods[pk] for pk, _, _, last in counted if last >= before}
    segment_ids = [pk for pk, period in periods.items() if period not in young]
    if not segment_ids:
        return None
    by_month, until = Counter[datetime](), max(periods[pk][1] for pk in segment_ids)
    for pk, month, count, last in counted:
        if periods[pk] not in young:
            by_month[month] += count
            until = max(until, last + timedelta.resolution)
    return _CustomerWork(customer_id, version, segment_ids, by_month, until)


def _next_round(store: Store, before: datetime, after: int) -> tuple[list[_CustomerWork], int | None]:
    """Returns the work for the next customers above the id `after`, and the last id that was examined.

    That id is None when no customers are left.
    """
    due = Exists(_settled_segments(before).filter(subscription__customer=OuterRef("pk")))
    customers = Customer.objects.filter(due, store=store, pk__gt=after).order_by("pk")
    works: list[_CustomerWork] = []
    last = None
    for last in customers.values_list("pk", flat=True)[:MAX_CUSTOMERS]:
        if work := _work_for(last, before):
            works.append(work)
        if sum(work.by_month.total() for work in works) >= ENOUGH_EVENTS:
            break
    return works, last


def _write(store: Store, place: str, works: list[_CustomerWork]) -> list[ArchivePart]:
    """Writes one file for each month, and returns the files' parts, unsaved."""
    by_month = defaultdict(list)
    for work in works:
        for month in work.by_month:
            by_month[month].append(work)
    parts = []
    for month, in_month in sorted(by_month.items()):
        end = month + relativedelta(months=1)
        rows = (
            (each.customer_id, stored_rows(each.customer_id, each.segment_ids, month, end))
            for each in in_month
        )
        parts += write_file(new_file(store, place, month.date()), rows)
    return parts


def _close_time(works: list[_CustomerWork]) -> None:
    """Extends each customer's archived time, so that ingest rejects events stamped in it.

    This must commit before the events are deleted and their external ids forgotten. Taking the customer's
    lock waits for any batch that was admitted before the change.
    """
    for work in works:
        with transaction.atomic(), connection.cursor() as cursor:
            lock_customer(work.customer_id)
            cursor.execute(_CLOSE_TIME, [work.customer_id, work.until])


def save_files_and_parts(parts: list[ArchivePart]) -> None:
    """Marks the parts' files as kept, and saves the files and the parts."""
    for file in {part.file for part in parts}:
        file.kept = True
        file.save(force_update=True)
    ArchivePart.objects.bulk_create(parts)


@transaction.atomic
def _delete(works: list[_CustomerWork], parts: list[ArchivePart]) -> bool:
    """Deletes the archived events, and marks their files as kept.

    Returns False, and changes nothing, if the events have changed since the files were written.
    """
    for work in works:
        lock_until_commit(Lock.VOIDING, work.customer_id)
    for work in works:
        written = sum(part.events for part in parts if part.customer_id == work.customer_id)
        same = _version(work.customer_id) == work.version
        if not same or delete_rows(work.customer_id, work.segment_ids, work.until) != written:
            transaction.set_rollback(True)
            return False
    Segment.objects.filter(pk__in=[pk for work in works for pk in work.segment_ids]).update(archived=True)
    save_files_and_parts(parts)
    return True


@contextmanager
def exclusive_archive_access(store: Store) -> Iterator[None]:
    """Holds the lease on a store's archive, and removes unused files before and after the block.

    It waits just long enough for a killed run's lease to expire, and then raises `WrongState`.
    """
    with hold_lease(Lock.ARCHIVE, store.pk, seconds=SECONDS + 1) as acquired:
        if not acquired:
            raise WrongState("this store's archive is being written by another run")
        remove_unused_files(store)
        try:
            yield
        finally:
            remove_unused_files(store)


def _follow_moved_files(store: Store, place: str) -> tuple[int, int]:
    """Points earlier files at `place`, if an unchanged copy is there. Returns how many were and were not."""
    followed, files = 0, list(ArchiveFile.objects.filter(store=store, kept=True).exclude(place=place))
    for file in files:
        file.place = place
        with suppress(BadFile):
            if checksum(file) == file.sha256:
                file.save(update_fields=["place"])
                followed += 1
    return followed, len(files) - followed


def archive_usage(store: Store, before: datetime, to: str, actor: str = "the command line") -> ArchiveResult:
    """Archives the events of the store's settled periods that had ended by `before`.

    The cutoff is never later than `MINIMUM_AGE` ago on the store's clock. `to` is a folder or an S3 URL.
    """
    done = ArchiveResult(min(before, store.now() - MINIMUM_AGE))
    place = parse_location(to)
    after, failures = 0, 0
    with exclusive_archive_access(store):
        done.followed, done.elsewhere = _follow_moved_files(store, place)
        while True:
            works, last = _next_round(store, done.before, after)
            if last is None:
                break
            parts = _write(store, place, works)
            _close_time(works)
            if _delete(works, parts):
                after, failures = last, 0
                done.events += sum(part.events for part in parts)
                done.files += len({part.file for part in parts})
            else:
                failures += 1
                if failures == TRIES:
                    raise WrongState("events keep being voided or erased meanwhile; run it again later")
    if done.events:
        details = {"events": done.events, "before": iso(done.before), "to": place}
        record_change(
            store.pk, actor=actor, action="archived events", target=store.public_id, details=details
        )
    return done


def archive_what_is_due() -> None:
    """Archives each store that has not been archived yet in the current month of its own clock."""
    swept = dict(ArchiveSweep.objects.values_list("store", "before"))
    for store in Store.objects.order_by("pk"):
        month = store.now().replace(day=1, hour=0, minute=0, second=0, microsecond=0)
        before = month - timedelta(days=settings.ARCHIVE_AFTER_DAYS)
        if store.pk in swept and swept[store.pk] >= before:
            continue
        try:
            done = archive_usage(store, before, settings.ARCHIVE_TO, "beat")
        except Refusal as refusal:
            logger.error("Store %s was not archived: %s", store.public_id, refusal)
        else:
            logger.info(
                "Archived %d events of store %s, from before %s", done.events, store.public_id, iso(before)
            )
            ArchiveSweep.objects.update_or_create(store=store, defaults={"before": before})
