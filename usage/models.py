"""Models for usage events, their running totals, imports and the archive."""

from decimal import Decimal

from django.contrib.postgres.fields import ArrayField
from django.db import models
from django.utils import timezone

from catalog.foundation.database.fields import ExactField, derived_id, public_id
from catalog.foundation.database.sequence_numbers import sequence_number_field
from catalog.models import Meter
from catalog.stores.models import Store
from subscriptions.models import Customer, Period, Subscription


class SegmentQuerySet(models.QuerySet["Segment"]):
    def waiting(self) -> "SegmentQuerySet":
        """Keeps the segments that no period has taken yet, and that have not been written off."""
        return self.filter(period=None, unbilled_reason="")


class Segment(models.Model):
    """A group of one subscription's events that are always billed together.

    An event points to a segment, and a segment to a period. Closing a period, adding usage to a period that
    awaits payment, and rebilling late events therefore update only segments, and never rewrite an event.
    """

    subscription = models.ForeignKey(Subscription, models.PROTECT, related_name="segments")
    # The start of the period that the events were meant for, which may not have a row yet.
    starts_at = models.DateTimeField()
    # A sealed segment takes no new events. Ingest opens another segment for them.
    sealed = models.BooleanField(default=False)
    # The period that bills the events. Empty until a period is priced for an invoice and takes the segment.
    period = models.ForeignKey(Period, models.PROTECT, null=True, related_name="segments")
    # Set only on a segment of late events that will reissue the previous period's invoice. It is the latest
    # time at which that reissue happens.
    rebill_at = models.DateTimeField(null=True)
    # Why the events were written off. Empty if they have been billed or still will be.
    unbilled_reason = models.TextField(blank=True)
    # Set if the events were unattributed at first: the sequence number at which they were attributed.
    taken_up = models.BigIntegerField(null=True)
    # True once the events have moved to the archive. Their totals, levels and distinct values stay here.
    archived = models.BooleanField(default=False, db_default=False)

    objects = SegmentQuerySet.as_manager()

    class Meta:
        indexes = [
            models.Index(fields=["rebill_at"], condition=models.Q(rebill_at__isnull=False), name="rebill_due")
        ]
        constraints = [
            models.UniqueConstraint(
                fields=["subscription", "starts_at", "rebill_at"],
                condition=models.Q(sealed=False),
                nulls_distinct=False,
                name="one_open_segment",
            )
        ]

    def __str__(self) -> str:
        return f"segment {self.pk}"


class Event(models.Model):
    """One reported measurement of usage. The row is also how a repeat is recognised as a duplicate.

    The foreign keys have no database constraints, because checking them row by row would halve the rate of
    ingest. The lock on the customer keeps them valid instead. Columns are ordered by width, so that
    PostgreSQL adds no padding between them.
    """

    event_at = models.DateTimeField()
    received_at = models.DateTimeField()
    # The scope within which `external_id` is unique: see `usage.ingest.routing.dedup_scope`.
    scope = models.BigIntegerField()
    # Empty while the event is unattributed.
    segment = models.ForeignKey(
        Segment, models.DO_NOTHING, null=True, db_constraint=False, db_index=False, related_name="events"
    )
    meter = models.ForeignKey(Meter, models.DO_NOTHING, db_constraint=False, db_index=False, related_name="+")
    customer = models.ForeignKey(
        Customer, models.DO_NOTHING, null=True, db_constraint=False, db_index=False, related_name="+"
    )
    upload = models.ForeignKey(
        "Upload", models.DO_NOTHING, null=True, db_constraint=False, db_index=False, related_name="+"
    )
    quantity = ExactField()
    external_id = models.TextField(null=True, db_collation="C")  # noqa: DJ001
    # The seller's own id for the customer. Set only if no customer had that id when the event arrived.
    external_customer_id = models.TextField(null=True)  # noqa: DJ001
    metadata = models.JSONField(null=True)

    class Meta:
        indexes = [
            models.Index(fields=["customer", "event_at"], name="event_by_customer"),
            models.Index(
                fields=["meter", "external_customer_id", "customer"],
                condition=models.Q(segment=None),
                name="event_unattributed",
            ),
        ]
        constraints = [
            models.UniqueConstraint(
                fields=["external_id", "scope"],
                condition=models.Q(external_id__isnull=False),
                name="event_once",
            )
        ]

    def __str__(self) -> str:
        return self.public_id

    @property
    def public_id(self) -> str:
        return derived_id("uev", self.pk)

    @property
    def voiding(self) -> "Voiding | None":
        """Returns the request that voided this event, or None if the event is not voided."""
        mark: VoidedEvent | None = getattr(self, "voided", None)
        return mark.voiding if mark else None


class Voiding(models.Model):
    """A request to void events. A request that covers several customers has a row for each."""

    public_id = public_id("vod")
    store = models.ForeignKey(Store, models.PROTECT, related_name="+")
    # Empty for imported events that name no known customer.
    customer = models.ForeignKey(Customer, models.PROTECT, null=True, related_name="voidings")
    reason = models.CharField(max_length=500, blank=True)
    # True to refund what was overpaid, and false to add it to the customer's account credit.
    refund = models.BooleanField()
    # How many events were voided.
    events = models.BigIntegerField(default=0)
    at = models.DateTimeField()
    # The sequence number from which the voided events no longer count.
    step = sequence_number_field()

    def __str__(self) -> str:
        return self.public_id


class VoidedEvent(models.Model):
    """Marks an event as voided.

    The mark has a table of its own so that voiding a million events rewrites none of them. Writing to an
    event's row would also block any reporter who sent that event again meanwhile.
    """

    event = models.OneToOneField(
        Event, models.DO_NOTHING, primary_key=True, db_constraint=False, related_name="voided"
    )
    voiding = models.ForeignKey(
        Voiding, models.DO_NOTHING, db_constraint=False, db_index=False, related_name="+"
    )

    def __str__(self) -> str:
        return f"event {self.event_id}, voided"


class Total(models.Model):
    """The running totals of one segment, meter, dimension and day, updated as events are stored.

    Bills are computed from these rows. The day is in the subscription's time zone, so that daily charts
    need no events either.
    """

    segment = models.ForeignKey(Segment, models.PROTECT, related_name="totals", db_index=False)
    meter = models.ForeignKey(Meter, models.PROTECT, related_name="+")
    # The events' value under the meter's dimension key, or their combined filter values. Otherwise "".
    dimension = models.TextField(db_collation="C")
    day = models.DateField()
    events = models.BigIntegerField()
    sum = ExactField()
    max = ExactField()
    # The latest event, as [event time in seconds, event id, quantity]. PostgreSQL compares arrays element by
    # element, so the greatest array is the latest event.
    last: ArrayField[list[Decimal], list[Decimal]] = ArrayField(ExactField())
    # For a UNIQUE_COUNT meter: how many of the segment's distinct values were first seen in this row's
    # events.
    new_values = models.BigIntegerField()

    class Meta:
        constraints = [
            models.UniqueConstraint(fields=["segment", "meter", "dimension", "day"], name="one_total_a_day")
        ]

    def __str__(self) -> str:
        return f"{self.events} events on {self.day}"


class DistinctValue(models.Model):
    """A value that a UNIQUE_COUNT meter has seen in a segment.

    Two segments can share values, so their counts cannot be added up. The values themselves are kept
    instead.
    """

    pk = models.CompositePrimaryKey("segment_id", "meter_id", "value")
    segment = models.ForeignKey(
        Segment, models.DO_NOTHING, db_constraint=False, db_index=False, related_name="+"
    )
    meter = models.ForeignKey(Meter, models.DO_NOTHING, db_constraint=False, db_index=False, related_name="+")
    value = models.TextField(db_collation="C")

    def __str__(self) -> str:
        return self.value


class Level(models.Model):
    """A copy of an event whose meter carries its level over from one period to the next.

    Billing must find the level that applied at a given time. Totals by day cannot tell that, and a search
    of the events would have to skip over those of every other meter.
    """

    event = models.OneToOneField(
        Event, models.DO_NOTHING, primary_key=True, db_constraint=False, related_name="+"
    )
    at = models.DateTimeField()
    segment = models.ForeignKey(
        Segment, models.DO_NOTHING, db_constraint=False, db_index=False, related_name="+"
    )
    subscription = models.ForeignKey(
        Subscription, models.DO_NOTHING, db_constraint=False, db_index=False, related_name="+"
    )
    # The meter's event name. Levels are found by name, so that they survive a change of plan.
    name = models.TextField(db_collation="C")
    quantity = ExactField()

    class Meta:
        indexes = [models.Index(fields=["subscription", "name", "at", "event"], name="level_by_time")]

    def __str__(self) -> str:
        return f"{self.name} at {self.quantity}"


class Rejection(models.Model):
    """A recently rejected event, kept so that an operator can see why it was not billed."""

    store = models.ForeignKey(Store, models.CASCADE, related_name="+", db_index=False)
    at = models.DateTimeField()
    # The subscription id, customer id or external customer id that the event named.
    addressed_to = models.TextField()
    event_name = models.TextField()
    external_id = models.TextField()
    reason = models.TextField()

    class Meta:
        verbose_name = "rejected event"
        indexes = [models.Index(fields=["store", "id"], name="rejection_by_store")]

    def __str__(self) -> str:
        return self.reason


class Upload(models.Model):
    """An imported file, with the progress and the result of its import."""

    store = models.ForeignKey(Store, models.CASCADE, related_name="+")
    name = models.CharField("file", max_length=255)
    # The file itself. Emptied when an import has stored any of its rows, and otherwise after a week.
    content = models.BinaryField()
    # The fields of `ImportOptions`.
    conventions = models.JSONField()
    dry_run = models.BooleanField()
    created_at = models.DateTimeField(default=timezone.now)
    finished = models.BooleanField(default=False)
    percent_read = models.PositiveSmallIntegerField(default=0)
    accepted = models.PositiveIntegerField(default=0)
    duplicates = models.PositiveIntegerField(default=0)
    rejected = models.PositiveIntegerField(default=0)
    # The first rejected rows: [[line, reason], ...].
    report = models.JSONField(default=list)
    error = models.TextField(blank=True)
    # The file's own headings, and a preview of how its first rows were read.
    headings = models.JSONField(default=list, db_default=[])
    first_rows = models.JSONField(default=list, db_default=[])
    # A sequence number drawn before the import, so all its events have greater ids. Empty if the import has
    # stored no events that can be traced back to it.
    first_step = models.BigIntegerField(null=True)
    undone_at = models.DateTimeField(null=True)

    class Meta:
        verbose_name = "import"

    def __str__(self) -> str:
        return self.name


class ArchiveFile(models.Model):
    """A Parquet file of archived events, all from one store and one month.

    The row is saved before the file is written, so that a file left behind by a killed run can be found and
    removed.
    """

    store = models.ForeignKey(Store, models.PROTECT, related_name="+")
    # The archive's folder or S3 URL. `path` is relative to it.
    place = models.TextField()
    path = models.TextField()
    month = models.DateField()
    sha256 = models.CharField(max_length=64)
    # True while the file has events that are no longer in the database. Other files are due to be removed.
    kept = models.BooleanField(default=False)

    def __str__(self) -> str:
        return f"{self.place.partition('?')[0].rstrip('/')}/{self.path}"


class ArchivePart(models.Model):
    """The consecutive rows of an archive file that belong to one customer."""

    file = models.ForeignKey(ArchiveFile, models.CASCADE, related_name="parts")
    customer = models.ForeignKey(Customer, models.PROTECT, related_name="archive_parts")
    first_row = models.BigIntegerField()
    events = models.BigIntegerField()
    # A digest of the rows' values, so that they can be checked without reading the whole file.
    sha256 = models.CharField(max_length=64)
    # The imports that these events came from. Undoing one of them needs the events restored first.
    upload_ids = ArrayField(models.BigIntegerField())

    def __str__(self) -> str:
        return f"{self.events} events in {self.file}"


class ArchivedTime(models.Model):
    """The end of a customer's archived time. New events that are stamped before it are rejected.

    The database no longer has the external ids of archived events, so it could not tell whether such an
    event is a repeat.
    """

    customer = models.OneToOneField(Customer, models.PROTECT, primary_key=True, related_name="+")
    before = models.DateTimeField()

    def __str__(self) -> str:
        return f"before {self.before}"


class ArchiveSweep(models.Model):
    """The cutoff of a store's latest scheduled archive run, kept so that the run happens once a month."""

    store = models.OneToOneField(Store, models.CASCADE, primary_key=True, related_name="+")
    before = models.DateTimeField()

    def __str__(self) -> str:
        return f"before {self.before}"
