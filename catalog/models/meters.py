"""The model for meters, which say what usage is counted, and how."""

from django.core.validators import RegexValidator
from django.db import models

from catalog.foundation.database.fields import public_id
from catalog.models.products import CatalogEntry, Plan, Product


class Meter(CatalogEntry):
    """The definition of one kind of usage: which events it accepts, and how they become a quantity.

    A meter belongs to a product, to one plan of a product, or to the whole store. Its rates are on a `Price`.
    """

    class Aggregation(models.TextChoices):
        """The way in which a period's events are combined into one quantity."""

        SUM = "SUM"
        MAX = "MAX"
        LAST = "LAST"
        COUNT = "COUNT"
        UNIQUE_COUNT = "UNIQUE_COUNT"
        TIME_WEIGHTED = "TIME_WEIGHTED", "Time-weighted"

    class Deduplication(models.TextChoices):
        """The scope within which a repeated external id makes an event a duplicate."""

        METER = "METER", "Per meter"
        SUBSCRIPTION = "SUBSCRIPTION", "Per subscription and meter"
        STORE = "STORE", "Per store"

    class Quantities(models.TextChoices):
        """The quantities that an event may have."""

        WHOLE = "WHOLE", "Whole, 0 or more"
        POSITIVE = "POSITIVE", "Whole, above 0"
        DECIMAL = "DECIMAL", "Decimal, may be negative"

    class Window(models.TextChoices):
        """The times that an event may be stamped with."""

        SUBSCRIPTION = "SUBSCRIPTION", "From the subscription's start to 1 hour ahead"
        RECENT = "RECENT", "From 35 days ago to 5 minutes ahead"
        ANY = "ANY", "Any past time, to 1 hour ahead"

    id = models.AutoField(primary_key=True)
    public_id = public_id("umt")
    # A store-wide meter has neither a product nor a plan. A plan's meter has both.
    product = models.ForeignKey(Product, models.PROTECT, null=True, blank=True, related_name="meters")
    plan = models.ForeignKey(Plan, models.PROTECT, null=True, blank=True, related_name="meters")
    event_name = models.CharField(
        max_length=64,
        validators=[RegexValidator(r"\A[^\x00-\x1f\x7f]+\Z", "Use no control characters.")],
        help_text="The name that your software reports events under.",
    )
    display_name = models.CharField(
        max_length=256, blank=True, help_text="On invoices, if not the event name."
    )
    aggregation = models.CharField(max_length=16, choices=Aggregation, default=Aggregation.SUM)
    carries_over = models.BooleanField(
        default=False,
        db_default=False,
        help_text="For a last or maximum value: each period starts at the latest earlier level. "
        "A time-weighted meter always does.",
    )
    deduplication = models.CharField(
        max_length=16,
        choices=Deduplication,
        default=Deduplication.METER,
        help_text="Where an external id must be unique.",
    )
    quantities = models.CharField(max_length=16, choices=Quantities, default=Quantities.WHOLE)
    window = models.CharField("time accepted", max_length=16, choices=Window, default=Window.SUBSCRIPTION)
    value_key = models.CharField(
        max_length=40,
        blank=True,
        help_text="The metadata key of the quantity, for events that give none. "
        "For a unique count, the key whose values are counted; external ids are counted without one.",
    )
    customer_key = models.CharField(
        max_length=40,
        blank=True,
        help_text="The metadata key of the customer's id, for events that name none.",
    )
    dimension_key = models.CharField(
        max_length=40, blank=True, help_text="The metadata key whose values can have rates of their own."
    )
    # A list of `catalog.filters.Filter`: the metadata fields and values that prices can select events by.
    filters = models.JSONField(default=list, db_default=[], blank=True)
    is_active = models.BooleanField("active", default=True, help_text="An inactive meter rejects new events.")
    # Set by the meter's first event. From then on it cannot be deleted, and `LOCKED_FIELDS` cannot change.
    used = models.BooleanField(default=False, editable=False)
    # Goes up with each edit, so that ingest can tell if the meter changed while its first event was read.
    revision = models.PositiveIntegerField(default=0, editable=False)

    class Meta:
        constraints = [
            models.UniqueConstraint(
                fields=["store", "event_name", "product", "plan"],
                nulls_distinct=False,
                name="event_name_in_use",
            )
        ]

    def __str__(self) -> str:
        return self.display_name or self.event_name

    @property
    def currency(self) -> str:
        """Returns the currency to show the meter's amounts in: its product's, or else the store's."""
        return (self.product or self.store).currency
