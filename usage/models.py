from decimal import Decimal

from django.contrib.postgres.fields import ArrayField
from django.db import models
from django.utils import timezone

from catalog.foundation.fields import ExactField, derived_id, public_id
from catalog.foundation.steps import step_field
from catalog.models import Meter
from catalog.stores.models import Store
from subscriptions.models import Customer, Period, Subscription


class SegmentQuerySet(models.QuerySet["Segment"]):
    def waiting(self) -> "SegmentQuerySet":
        return self.filter(period=None, unbilled_reason="")


class Segment(models.Model):
    """Events that are billed together. Closing, accrual and rebilling move segments and rewrite no event."""

    subscription = models.ForeignKey(Subscription, models.PROTECT, related_name="segments")
    # The start of the period that the events were meant for, which may not have a row yet.
    starts_at = models.DateTimeField()
    sealed = models.BooleanField(default=False)
    period = models.ForeignKey(Period, models.PROTECT, null=True, related_name="segments")
    # Set on late events that wait to reissue the previous period's invoice.
    rebill_at = models.DateTimeField(null=True)
    unbilled_reason = models.TextField(blank=True)
    # For events that were unattributed: the step at which the subscription took them up.
    taken_up = models.BigIntegerField(null=True)
    # Its events are in the archive. Its totals, levels and distinct values stay.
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
    """An immutable measurement, and the record that makes a repeat of it a duplicate.

    Checking foreign keys row by row would halve the rate of ingest. The customer's lock guards them instead.
    Columns are ordered by width, so that none needs padding.
    """

    event_at = models.DateTimeField()
    received_at = models.DateTimeField()
    # Where `external_id` is unique: see usage.ingest.routing.dedup_scope.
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
    # Set only when no customer had this id yet.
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
        mark: VoidedEvent | None = getattr(self, "voided", None)
        return mark.voiding if mark else None


class Voiding(models.Model):
    """One request to void events, as far as it concerns one customer."""

    public_id = public_id("vod")
    store = models.ForeignKey(Store, models.PROTECT, related_name="+")
    # Empty for imported events that name no known customer.
    customer = models.ForeignKey(Customer, models.PROTECT, null=True, related_name="voidings")
    reason = models.CharField(max_length=500, blank=True)
    refund = models.BooleanField()
    events = models.BigIntegerField(default=0)
    at = models.DateTimeField()
    # From this step on its events count for nothing.
    step = step_field()

    def __str__(self) -> str:
        return self.public_id


class VoidedEvent(models.Model):
    """Kept beside the events, so that marking a million rewrites none, and holds up no reporter who repeats one."""

    event = models.OneToOneField(
        Event, models.DO_NOTHING, primary_key=True, db_constraint=False, related_name="voided"
    )
    voiding = models.ForeignKey(
        Voiding, models.DO_NOTHING, db_constraint=False, db_index=False, related_name="+"
    )

    def __str__(self) -> str:
        return f"event {self.event_id}, voided"


class Total(models.Model):
    """Running totals, kept as events are stored. By the subscription's day, so that charts need no events."""

    segment = models.ForeignKey(Segment, models.PROTECT, related_name="totals", db_index=False)
    meter = models.ForeignKey(Meter, models.PROTECT, related_name="+")
    dimension = models.TextField(db_collation="C")
    day = models.DateField()
    events = models.BigIntegerField()
    sum = ExactField()
    max = ExactField()
    # [event time in seconds, event id, quantity]. Arrays compare in order, so the greatest is the last.
    last: ArrayField[list[Decimal], list[Decimal]] = ArrayField(ExactField())
    # How many of the segment's distinct values were first seen here.
    new_values = models.BigIntegerField()

    class Meta:
        constraints = [
            models.UniqueConstraint(fields=["segment", "meter", "dimension", "day"], name="one_total_a_day")
        ]

    def __str__(self) -> str:
        return f"{self.events} events on {self.day}"


class DistinctValue(models.Model):
    """Distinct counts do not merge by addition, so the values themselves are kept."""

    pk = models.CompositePrimaryKey("segment_id", "meter_id", "value")
    segment = models.ForeignKey(
        Segment, models.DO_NOTHING, db_constraint=False, db_index=False, related_name="+"
    )
    meter = models.ForeignKey(Meter, models.DO_NOTHING, db_constraint=False, db_index=False, related_name="+")
    value = models.TextField(db_collation="C")

    def __str__(self) -> str:
        return self.value


class Level(models.Model):
    """An event of a meter that carries over, where it can be found by time without passing other meters' events."""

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
    # A level follows its meter's name from one plan to the next.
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
    """A file that was imported, and what came of it."""

    store = models.ForeignKey(Store, models.CASCADE, related_name="+")
    name = models.CharField("file", max_length=255)
    # Emptied once any of it has been stored, and otherwise after a week.
    content = models.BinaryField()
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
    # The file's own headings, and its first rows as they were understood.
    headings = models.JSONField(default=list, db_default=[])
    first_rows = models.JSONField(default=list, db_default=[])
    # Its events' ids are above this step. Empty if it has stored none that can be found again.
    first_step = models.BigIntegerField(null=True)
    undone_at = models.DateTimeField(null=True)

    class Meta:
        verbose_name = "import"

    def __str__(self) -> str:
        return self.name


class ArchiveFile(models.Model):
    """Its row is written first, so that a file which a killed run left behind can be found and removed."""

    store = models.ForeignKey(Store, models.PROTECT, related_name="+")
    # A folder or an S3 address, and the path under it.
    place = models.TextField()
    path = models.TextField()
    month = models.DateField()
    sha256 = models.CharField(max_length=64)
    # Whether it holds events that the database no longer does.
    kept = models.BooleanField(default=False)

    def __str__(self) -> str:
        return f"{self.place.partition('?')[0].rstrip('/')}/{self.path}"


class ArchivePart(models.Model):
    """One customer's rows in a file."""

    file = models.ForeignKey(ArchiveFile, models.CASCADE, related_name="parts")
    customer = models.ForeignKey(Customer, models.PROTECT, related_name="archive_parts")
    first_row = models.BigIntegerField()
    events = models.BigIntegerField()
    # Of the rows' values, so that they can be checked without reading the whole file.
    sha256 = models.CharField(max_length=64)
    upload_ids = ArrayField(models.BigIntegerField())

    def __str__(self) -> str:
        return f"{self.events} events in {self.file}"


class ArchivedTime(models.Model):
    """Ids of this customer's events from before it are forgotten, so an event stamped there could be a repeat."""

    customer = models.OneToOneField(Customer, models.PROTECT, primary_key=True, related_name="+")
    before = models.DateTimeField()

    def __str__(self) -> str:
        return f"before {self.before}"


class ArchiveSweep(models.Model):
    """How far beat has archived a store."""

    store = models.OneToOneField(Store, models.CASCADE, primary_key=True, related_name="+")
    before = models.DateTimeField()

    def __str__(self) -> str:
        return f"before {self.before}"
