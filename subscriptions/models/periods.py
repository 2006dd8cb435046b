"""The stretches of time that a subscription is billed for."""

from django.contrib.postgres.fields import ArrayField
from django.db import models

from catalog.foundation.database.fields import AmountField
from catalog.foundation.database.prepared_saves import OftenSaved
from catalog.foundation.database.sequence_numbers import sequence_number_field


class Period(OftenSaved):
    """One billing period of a subscription, from `start`, included, to `end`, excluded."""

    class State(models.TextChoices):
        OPEN = "OPEN"
        # Awaiting payment: it has been invoiced, but stays the current period until that invoice is settled.
        HELD = "HELD"  # Invoiced, and still the current period until that invoice is settled.
        CLOSED = "CLOSED"

    class RatingRunScope(models.TextChoices):
        """Which waiting events a rating run took in. A rating run is one pricing of the period's usage."""

        # The period was open, and took its own events.
        OWN = "OWN"
        # The period was awaiting payment, and took the usage that had accrued since it was invoiced.
        ACCRUED = "ACCRUED"
        # The period was closed, and took late events for a reissue of its invoice.
        LATE = "LATE"
        # The period was closed, or was priced again after a voiding, and took no new events.
        NONE = "NONE"

    class ShortReason(models.TextChoices):
        """Why a period is shorter than a whole cycle. It is empty for the period that follows a change."""

        # Calendar billing began, or began again, partway through a calendar period.
        FIRST = "FIRST"
        # A change of plan or a closing invoice ended it early.
        CUT = "CUT"

    class IssuedBy(models.TextChoices):
        """The cause of a renewal that did not simply fall due."""

        # An operator approved it.
        APPROVAL = "APPROVAL"
        # An action that cannot wait for late events, such as a change of plan.
        ACTION = "ACTION"

    subscription = models.ForeignKey("Subscription", models.PROTECT, related_name="periods", db_index=False)
    # Counts from 1 within the subscription.
    number = models.PositiveIntegerField()
    start = models.DateTimeField()
    end = models.DateTimeField()
    is_trial = models.BooleanField(default=False)
    # The length of the whole cycle that the period is a part of, for proration. None if it is a whole cycle.
    cycle_seconds = models.PositiveBigIntegerField(null=True)
    short = models.CharField(max_length=8, choices=ShortReason, blank=True, db_default="")
    # False for a month in the middle of a longer term. Its renewal bills usage but no fixed fees.
    ends_term = models.BooleanField(default=True, db_default=True)
    # For a trial: the products that the subscription moved away from during it, as [[id, when], ...].
    products_left = models.JSONField(default=list, db_default=[])
    # The ids of metered prices that were removed during the period, and are still billed for it.
    prices_left = ArrayField(models.BigIntegerField(), default=list, db_default=[])
    # Whether any threshold invoice has been issued for it.
    has_thresholds = models.BooleanField(default=False, db_default=False)
    # Its usage amount at the latest threshold invoice. The next is due once usage is a threshold above this.
    threshold_mark = AmountField(default=0, db_default=0)
    # When a worker should next look at its threshold invoices. Null if there is nothing to do.
    threshold_at = models.DateTimeField(null=True)
    # The next threshold invoice would have exceeded the review limit, so the rest waits for the renewal.
    threshold_stopped = models.BooleanField(default=False, db_default=False)
    state = models.CharField(max_length=8, choices=State, default=State.OPEN)
    # Whether notice of its renewal, or of the trial's end, has been given.
    reminded = models.BooleanField(default=False)
    # The amounts of the usage alerts that have fired in it.
    alerts_fired = ArrayField(models.BigIntegerField(), default=list)
    # The alerts that fired for later periods while this one's renewal waited, by each later period's start.
    alerts_ahead = models.JSONField(default=dict, db_default={})
    # When its renewal was found to exceed the review limit.
    review_at = models.DateTimeField(null=True)
    issued_by = models.CharField(max_length=8, choices=IssuedBy, blank=True, db_default="")
    closed_at = models.DateTimeField(null=True)
    # The rates of its metered prices, frozen when it was first invoiced. Null until then.
    rates = models.JSONField(null=True)
    # The negative sums of usage that it carries forward, which the next period starts from.
    # Each is [meter id, dimension, quantity].
    carried_out = models.JSONField(default=list)
    # True while late events may reissue its invoice. That needs a meter that rebills, and an unpaid invoice.
    rebillable = models.BooleanField(default=False)
    # The spend cap that its invoice was priced under. A reissue after the period has closed keeps this cap.
    spend_cap = AmountField[int | None](null=True)
    # The sequence number at which it opened.
    step = sequence_number_field()
    # Its rating runs, for the auditor: one for each time that its usage was priced for an invoice. Each has
    # "step", its sequence number; "took", a `RatingRunScope`; and "repriced", true if it took today's rates
    # in place of the frozen ones. A run for voided events also has "voiding", and the "outcome" for the
    # invoice.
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
