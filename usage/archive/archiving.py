"""Choosing settled periods, and moving their events. Events are deleted in the transaction that keeps their files."""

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

from catalog.foundation.leases import SECONDS, holding
from catalog.foundation.locks import Lock, lock_until_commit
from catalog.foundation.refusals import Refusal, WrongState
from catalog.foundation.times import iso
from catalog.stores.audit import record_change
from catalog.stores.models import Store
from subscriptions.locking import lock_customer
from subscriptions.models import Customer, Period
from usage.archive.files import BadFile, checksum, new_file, read_place, remove_unkept, write_file
from usage.archive.rows import delete_rows, stored_rows
from usage.models import ArchiveFile, ArchivePart, ArchiveSweep, Event, Segment

logger = logging.getLogger(__name__)

YOUNGEST = timedelta(days=90)
# What one set of files, and one transaction, takes. A customer is never split.
MOST_CUSTOMERS, ENOUGH_EVENTS = 200, 1_000_000
TRIES = 3
_CLOSE_TIME = """
    INSERT INTO usage_archivedtime AS old (customer_id, before) VALUES (%s, %s)
    ON CONFLICT (customer_id) DO UPDATE SET before = greatest(old.before, excluded.before)
"""


@dataclass
class Archived:
    before: datetime
    events: int = 0
    files: int = 0
    # Of earlier runs' files: those that turned out to be at the new place too, and those that are not.
    followed: int = 0
    elsewhere: int = 0


@dataclass
class _Share:
    """What is to be moved of one customer."""

    customer_id: int
    version: tuple[int, int]
    segment_ids: list[int]
    by_month: Counter[datetime]
    until: datetime


def _settled(before: datetime) -> QuerySet[Segment]:
    unsettled = Period.objects.filter(
        pk=OuterRef("period"), invoices__status__in=["OPEN", "HELD", "UNCOLLECTIBLE"]
    )
    closed = {"period__state": Period.State.CLOSED, "period__rebillable": False, "period__end__lte": before}
    return Segment.objects.filter(
        ~Exists(unsettled), sealed=True, archived=False, unbilled_reason="", **closed
    )


def _version(customer_id: int) -> tuple[int, int]:
    """Only voiding and erasure change a settled period's events, and each changes this."""
    return Customer.objects.values_list("link_version").annotate(Count("voidings")).get(pk=customer_id)


def _share_of(customer_id: int, before: datetime) -> _Share | None:
    version, theirs = _version(customer_id), _settled(before).filter(subscription__customer=customer_id)
    periods = {pk: (period, end) for pk, period, end in theirs.values_list("pk", "period", "period__end")}
    events = Event.objects.filter(customer=customer_id, segment__in=periods)
    counted = events.values_list("segment", TruncMonth("event_at", tzinfo=UTC)).annotate(
        Count("pk"), Max("event_at")
    )
    # A period that was held has events from after its end, which may be too young.
    young = {periods[pk] for pk, _, _, last in counted if last >= before}
    segment_ids = [pk for pk, period in periods.items() if period not in young]
    if not segment_ids:
        return None
    by_month, until = Counter[datetime](), max(periods[pk][1] for pk in segment_ids)
    for pk, month, count, last in counted:
        if periods[pk] not in young:
            by_month[month] += count
            until = max(until, last + timedelta.resolution)
    return _Share(customer_id, version, segment_ids, by_month, until)


def _next_shares(store: Store, before: datetime, after: int) -> tuple[list[_Share], int | None]:
    """With the last customer that was looked at, if there was any."""
    due = Exists(_settled(before).filter(subscription__customer=OuterRef("pk")))
    customers = Customer.objects.filter(due, store=store, pk__gt=after).order_by("pk")
    shares: list[_Share] = []
    last = None
    for last in customers.values_list("pk", flat=True)[:MOST_CUSTOMERS]:
        shares += filter(None, [_share_of(last, before)])
        if sum(share.by_month.total() for share in shares) >= ENOUGH_EVENTS:
            break
    return shares, last


def _write(store: Store, place: str, shares: list[_Share]) -> list[ArchivePart]:
    by_month = defaultdict(list)
    for share in shares:
        for month in share.by_month:
            by_month[month].append(share)
    parts = []
    for month, its in sorted(by_month.items()):
        end = month + relativedelta(months=1)
        rows = (
            (each.customer_id, stored_rows(each.customer_id, each.segment_ids, month, end)) for each in its
        )
        parts += write_file(new_file(store, place, month.date()), rows)
    return parts


def _close_time(shares: list[_Share]) -> None:
    """Before the ids go. The lock waits for a report that was admitted without knowing it."""
    for share in shares:
        with transaction.atomic(), connection.cursor() as cursor:
            lock_customer(share.customer_id)
            cursor.execute(_CLOSE_TIME, [share.customer_id, share.until])


def keep(parts: list[ArchivePart]) -> None:
    for file in {part.file for part in parts}:
        file.kept = True
        file.save(force_update=True)
    ArchivePart.objects.bulk_create(parts)


@transaction.atomic
def _delete(shares: list[_Share], parts: list[ArchivePart]) -> bool:
    """False, with nothing done, if the events have changed since they were written."""
    for share in shares:
        lock_until_commit(Lock.VOIDING, share.customer_id)
    for share in shares:
        written = sum(part.events for part in parts if part.customer_id == share.customer_id)
        same = _version(share.customer_id) == share.version
        if not same or delete_rows(share.customer_id, share.segment_ids, share.until) != written:
            transaction.set_rollback(True)
            return False
    Segment.objects.filter(pk__in=[pk for share in shares for pk in share.segment_ids]).update(archived=True)
    keep(parts)
    return True


@contextmanager
def alone(store: Store) -> Iterator[None]:
    """It waits for as long as a killed run's lease can last."""
    with holding(Lock.ARCHIVE, store.pk, seconds=SECONDS + 1) as ours:
        if not ours:
            raise WrongState("this store's archive is being written by another run")
        remove_unkept(store)
        try:
            yield
        finally:
            remove_unkept(store)


def _follow_moved_files(store: Store, place: str) -> tuple[int, int]:
    followed, files = 0, list(ArchiveFile.objects.filter(store=store, kept=True).exclude(place=place))
    for file in files:
        file.place = place
        with suppress(BadFile):
            if checksum(file) == file.sha256:
                file.save(update_fields=["place"])
                followed += 1
    return followed, len(files) - followed


def archive_usage(store: Store, before: datetime, to: str, actor: str = "the command line") -> Archived:
    """Of the periods that had ended by then, and 90 days ago."""
    done, place, after, failures = Archived(min(before, store.now() - YOUNGEST)), read_place(to), 0, 0
    with alone(store):
        done.followed, done.elsewhere = _follow_moved_files(store, place)
        while True:
            shares, last = _next_shares(store, done.before, after)
            if last is None:
                break
            parts = _write(store, place, shares)
            _close_time(shares)
            if _delete(shares, parts):
                after, failures = last, 0
                done.events += sum(part.events for part in parts)
                done.files += len({part.file for part in parts})
            elif (failures := failures + 1) == TRIES:
                raise WrongState("events keep being voided or erased meanwhile; run it again later")
    if done.events:
        details = {"events": done.events, "before": iso(done.before), "to": place}
        record_change(
            store.pk, actor=actor, action="archived events", target=store.public_id, details=details
        )
    return done


def archive_what_is_due() -> None:
    """Once in each month of each store's clock."""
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
