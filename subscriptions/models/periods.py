"""The stretches of time that a subscription is billed for."""

from django.contrib.postgres.fields import ArrayField
from django.db import models

from catalog.foundation.fields import AmountField
from catalog.foundation.saving import OftenSaved
from catalog.foundation.steps import step_field


class Period(OftenSaved):
    """From `start`, included, to `end`, excluded."""

    class State(models.TextChoices):
        OPEN = "OPEN"
        HELD = "HELD"  # Invoiced, and still the current period until that invoice is settled.
        CLOSED = "CLOSED"

    class Took(models.TextChoices):
        """Which waiting events a count of the period took in."""

        OWN = "OWN"
        ACCRUED = "ACCRUED"
        LATE = "LATE"
        NONE = "NONE"

    class Short(models.TextChoices):
        """Why it is less than a whole cycle, if not for a change of plan at its start."""

        # It is the first by the calendar.
        FIRST = "FIRST"
        # A change of plan or a closing invoice ended it.
        CUT = "CUT"

    class IssuedBy(models.TextChoices):
        """What issued its renewal, if the time did not."""

        APPROVAL = "APPROVAL"
        # One that cannot wait for stragglers, such as a change of plan.
        ACTION = "ACTION"

    subscription = models.ForeignKey("Subscription", models.PROTECT, related_name="periods", db_index=False)
    number = models.PositiveIntegerField()
    start = models.DateTimeField()
    end = models.DateTimeField()
    is_trial = models.BooleanField(default=False)
    # The length of the cycle that it is a part of. None when it is a whole cycle.
    cycle_seconds = models.PositiveBigIntegerField(null=True)
    short = models.CharField(max_length=8, choices=Short, blank=True, db_default="")
    # False for a month whose renewal has no fees, since their term goes on.
    ends_term = models.BooleanField(default=True, db_default=True)
    # Of a trial: the products that it has left, as [[id, when], ...].
    products_left = models.JSONField(default=list, db_default=[])
    # Metered prices that were removed during it, and are still billed for it.
    prices_left = ArrayField(models.BigIntegerField(), default=list, db_default=[])
    has_thresholds = models.BooleanField(default=False, db_default=False)
    # Its usage amount at its latest threshold invoice, and when the next fell due.
    threshold_mark = AmountField(default=0, db_default=0)
    threshold_at = models.DateTimeField(null=True)
    # The next would be above the store's limit for review, so the rest waits for the renewal.
    threshold_stopped = models.BooleanField(default=False, db_default=False)
    state = models.CharField(max_length=8, choices=State, default=State.OPEN)
    reminded = models.BooleanField(default=False)
    alerts_fired = ArrayField(models.BigIntegerField(), default=list)
    # Those fired for later periods while this one's invoice waited, by each one's start.
    alerts_ahead = models.JSONField(default=dict, db_default={})
    # When its renewal was found to need approval.
    review_at = models.DateTimeField(null=True)
    issued_by = models.CharField(max_length=8, choices=IssuedBy, blank=True, db_default="")
    closed_at = models.DateTimeField(null=True)
    # The metered prices as they were at the first close.
    rates = models.JSONField(null=True)
    # Negative sums, which the next period starts from: [[meter id, dimension, quantity], ...].
    carried_out = models.JSONField(default=list)
    # True while its invoice is unpaid, and late events may therefore reissue it.
    rebillable = models.BooleanField(default=False)
    # The subscription's cap when the period last took in usage as the current one.
    spend_cap = AmountField[int | None](null=True)
    # The step at which it opened.
    step = step_field()
    # Each time that its usage was priced for an invoice: [{"step", "took", "repriced"}, ...].
    # One for voided events also has "voiding", and the "outcome" for the invoice.
    counts = models.JSONField(default=list, db_default=[])

    class Meta:
        constraints = [models.UniqueConstraint(fields=["subscription", "number"], name="periods_in_sequence")]
        indexes = [
            models.Index(
                fields=["threshold_at"], condition=models.Q(threshold_at__isnull=False), name="threshold_due"
            )
        ]

    def __str__(self) -> str:
        return f"{self.start:%Y-%m-%d} to {self.end:%Y-%m-%d}"
