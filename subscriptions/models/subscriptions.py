"""A subscription, and the rows that are part of it."""

from datetime import datetime, timedelta
from decimal import Decimal

import msgspec
from django.contrib.postgres.fields import ArrayField
from django.db import models

from catalog.foundation.fields import AmountField, public_id
from catalog.foundation.prepared import Prepared, given
from catalog.foundation.saving import OftenSaved
from catalog.models import Coupon, Interval, Plan, Price, Product, Rates
from catalog.pricing import Tariff, cost
from catalog.stores.models import Store
from subscriptions.covers import Cover
from subscriptions.cycles import Cycle
from subscriptions.models.customers import Card, Customer
from subscriptions.models.periods import Period
from subscriptions.offers import Offer
from subscriptions.parties import Buyer

_CARD = Prepared(lambda: Card.objects.filter(pk=given("id")))


class Subscription(OftenSaved):
    class Status(models.TextChoices):
        PENDING = "PENDING"
        TRIALING = "TRIALING"
        ACTIVE = "ACTIVE"
        PAST_DUE = "PAST_DUE", "Past due"
        PAUSED = "PAUSED"
        CANCELLED = "CANCELLED"

    id = models.AutoField(primary_key=True)
    public_id = public_id("sub")
    store = models.ForeignKey(Store, models.PROTECT)
    customer = models.ForeignKey(Customer, models.PROTECT, related_name="subscriptions")
    product = models.ForeignKey(Product, models.PROTECT, related_name="subscriptions")
    plan = models.ForeignKey(Plan, models.PROTECT, null=True, related_name="+")
    status = models.CharField(max_length=16, choices=Status, default=Status.PENDING)
    currency = models.CharField(max_length=3)
    tax_inclusive = models.BooleanField(default=False, db_default=False)
    metadata = models.JSONField(default=dict, blank=True)
    # Subscriptions that were ordered together share this, and stay pending until the order is completed.
    order_id = models.CharField(max_length=48, blank=True, db_index=True)

    interval = models.CharField(max_length=8, choices=Interval)
    interval_count = models.PositiveSmallIntegerField()
    # Its periods are then months, and the interval above is its term: how often the fees are due.
    usage_monthly = models.BooleanField(default=False, db_default=False)
    anchor = models.DateTimeField()
    calendar = models.BooleanField(default=False, db_default=False)
    timezone = models.CharField(max_length=64, default="UTC", db_default="UTC")
    started_at = models.DateTimeField()
    # Later than the start when periods that were paid elsewhere have been skipped.
    billed_from = models.DateTimeField()
    trial_end = models.DateTimeField(null=True)
    ends_at = models.DateTimeField(null=True)
    # The end that was agreed at signup. Undoing a cancellation goes back to it.
    term_ends_at = models.DateTimeField(null=True)
    # False while it is pending, and for good if it is cancelled then.
    has_started = models.BooleanField(default=False)
    paused_at = models.DateTimeField(null=True)
    cancelled_at = models.DateTimeField(null=True)
    current_period = models.OneToOneField(Period, models.PROTECT, null=True, related_name="+")

    card = models.ForeignKey(Card, models.PROTECT, null=True, related_name="+")
    # Given at a checkout, where anyone can type a known email, so it never overwrites the customer's own.
    own_buyer = models.JSONField(null=True)
    # Checked out under the customer's email by someone who has not shown that it is theirs.
    unproved = models.BooleanField(default=False, db_default=False)
    by_transfer = models.BooleanField("paid by transfer", default=False)
    days_to_pay = models.PositiveSmallIntegerField(default=30, help_text="For invoices paid by transfer.")
    holds_failed_period = models.BooleanField(
        "hold the period after a failed renewal",
        default=True,
        help_text="Usage then joins the held period until a retry succeeds. Otherwise the period advances.",
    )
    final_base_fee = models.BooleanField("base fee on the final invoice", default=True)

    commitment = AmountField("minimum commitment", default=0)
    coupon = models.ForeignKey(Coupon, models.PROTECT, null=True, related_name="+")
    coupon_periods_used = models.PositiveIntegerField(default=0)
    # The cap in force: the lower of the store's and the customer's.
    spend_cap = AmountField[int | None](null=True, blank=True)
    alert_at = ArrayField(models.BigIntegerField(), default=list, blank=True)
    # What the customer has set in the portal, and while they have a cap, the store's.
    customer_cap = AmountField[int | None]("customer's cap", null=True)
    customer_alert_at = ArrayField(
        models.BigIntegerField(), verbose_name="customer's alerts", default=list, db_default=[]
    )
    kept_store_cap = AmountField[int | None](null=True)
    threshold_amount = AmountField[int | None](
        null=True,
        blank=True,
        help_text="Usage is invoiced early each time that it reaches this.",
    )
    # By price id, oldest first: [[from which period start, its rates or null for the product's], ...].
    own_rates = models.JSONField(default=dict, db_default={})
    # Negotiated base fees, for each seat: the one that it started with, and one that waits for the next term.
    agreed_amount = AmountField[int | None](null=True)
    next_amount = AmountField[int | None](null=True)

    cover_fields = models.JSONField(default=list, db_default=[])

    next_product = models.ForeignKey(Product, models.PROTECT, null=True, related_name="+")
    next_offer_fields = models.JSONField(null=True)
    former_product_ids = ArrayField(models.BigIntegerField(), default=list)
    # Of items that were removed. A repeat of one of their events must still be known.
    former_meter_ids = ArrayField(models.BigIntegerField(), default=list, db_default=[])

    due_at = models.DateTimeField(null=True)
    parked_reason = models.TextField(blank=True)
    created_at = models.DateTimeField()
    updated_at = models.DateTimeField()

    class Meta:
        indexes = [
            models.Index(fields=["store", "due_at", "id"], name="subscription_due"),
            models.Index(
                fields=["store"],
                condition=~models.Q(parked_reason="") | models.Q(status="PAST_DUE"),
                name="subscription_stuck",
            ),
        ]

    def __str__(self) -> str:
        return self.public_id

    @property
    def period(self) -> Period:
        assert self.current_period
        return self.current_period

    @property
    def store_cap(self) -> int | None:
        return self.spend_cap if self.customer_cap is None else self.kept_store_cap

    @property
    def alerts(self) -> list[int]:
        return sorted({*self.alert_at, *self.customer_alert_at})

    @property
    def term(self) -> Cycle:
        """When its fees are due."""
        return Cycle(self.anchor, self.interval, self.interval_count, self.timezone if self.calendar else "")

    @property
    def cycle(self) -> Cycle:
        """When its periods end."""
        return self.term.for_usage(self.usage_monthly)

    @property
    def offer_due(self) -> Offer | None:
        """A scheduled change, if it is for the end of this period."""
        return self.next_offer if self.period.ends_term else None

    @property
    def term_ahead(self) -> Cycle:
        """The terms after this period, which a scheduled change of interval starts anew."""
        offer = self.offer_due
        return (
            self.term.changed_to(offer.interval, offer.interval_count, self.next_bounds[0])
            if offer
            else self.term
        )

    @property
    def cycle_ahead(self) -> Cycle:
        return self.term_ahead.for_usage((self.offer_due or self).usage_monthly)

    @property
    def term_end(self) -> datetime:
        """Of the term that its current period is in."""
        return self.period.end if self.period.ends_term else self.term.around(self.period.start)[1]

    def own_rates_at(self, price_id: int, start: datetime) -> Rates | None:
        """Those negotiated for a period that starts then."""
        dated = self.own_rates.get(str(price_id), ())
        return next(
            (rates for since, rates in reversed(dated) if datetime.fromisoformat(since) <= start), None
        )

    @property
    def next_bounds(self) -> tuple[datetime, datetime]:
        """The period after this one. After a pause it starts at the new anchor."""
        return self.cycle.around(self.period.end)

    @property
    def in_final_period(self) -> bool:
        return self.ends_at is not None and self.ends_at <= self.period.end

    @property
    def ends_early(self) -> bool:
        return self.ends_at != self.term_ends_at

    @property
    def buyer(self) -> Buyer:
        return msgspec.convert(self.own_buyer, Buyer) if self.own_buyer else self.customer.buyer

    @property
    def card_to_charge(self) -> Card | None:
        if self.card or self.unproved:
            return self.card
        customer = self.customer
        if customer.default_card_id and not Customer.default_card.is_cached(customer):
            customer.default_card = _CARD.get(id=customer.default_card_id)
        return customer.default_card

    @property
    def next_offer(self) -> Offer | None:
        return msgspec.convert(self.next_offer_fields, Offer) if self.next_offer_fields else None

    @next_offer.setter
    def next_offer(self, offer: Offer | None) -> None:
        if self.next_product_id:
            self.remember_product(self.next_product_id)
        self.next_offer_fields = msgspec.to_builtins(offer)
        self.next_product_id = offer.product_id if offer else None

    @property
    def covers(self) -> list[Cover]:
        """Oldest first."""
        return msgspec.convert(self.cover_fields, list[Cover])

    @covers.setter
    def covers(self, covers: list[Cover]) -> None:
        self.cover_fields = msgspec.to_builtins(covers)

    def remember_product(self, product_id: int) -> None:
        """Events may have gone to its meters, and a repeat of one must still be known."""
        self.former_product_ids = sorted({*self.former_product_ids, product_id})

    def read_items(self) -> list["Item"]:
        return _ITEMS.objects(subscription=self.pk)

    @property
    def fixed_amount(self) -> int:
        return sum(item.amount for item in self.items.all())

    @property
    def next_charge_at(self) -> datetime | None:
        renews = self.due_at is not None and self.status != self.Status.PAUSED
        return self.period.end + self.store.grace if renews else None

    @property
    def awaiting_review(self) -> bool:
        return self.period.state == Period.State.OPEN and self.period.review_at is not None

    def invoice_waits(self, now: datetime) -> bool:
        """Whether its period has ended, and the invoice is kept back for stragglers or for review."""
        period = self.period
        running = self.status != self.Status.PENDING and (
            self.status != self.Status.PAUSED or self.in_final_period
        )
        waits = bool(period.review_at or self.store.grace_hours)
        return waits and running and period.state == Period.State.OPEN and period.end <= now

    def bounds_ahead(self, now: datetime) -> tuple[datetime, datetime] | None:
        """The period that the customer is in while that invoice waits. It has no row yet."""
        if self.in_final_period or not self.invoice_waits(now):
            return None
        return self.cycle_ahead.around(min(now, self.ends_at - timedelta.resolution) if self.ends_at else now)

    @property
    def running_bounds(self) -> tuple[datetime, datetime]:
        return self.bounds_ahead(self.store.now()) or (self.period.start, self.period.end)


class Item(models.Model):
    """A price on a subscription, or the product's base fee. A fixed one keeps its tariff from signup."""

    public_id = public_id("itm")
    subscription = models.ForeignKey(Subscription, models.CASCADE, related_name="items")
    price = models.ForeignKey(Price, models.PROTECT, null=True, related_name="items")
    description = models.TextField()
    quantity = models.PositiveIntegerField(default=1)
    tariff_fields = models.JSONField(null=True)
    # Of one that was added later: the start of the period that it was added in.
    since = models.DateTimeField(null=True)

    class Meta:
        ordering = ["pk"]

    def __str__(self) -> str:
        return self.description

    @property
    def tariff(self) -> Tariff | None:
        """None for a metered item, whose rate is read at renewal."""
        return msgspec.convert(self.tariff_fields, Tariff) if self.tariff_fields else None

    @property
    def amount(self) -> int:
        return cost(self.tariff, Decimal(self.quantity)).amount if self.tariff else 0


_ITEMS = Prepared(lambda: Item.objects.filter(subscription=given("subscription")))


class Redemption(models.Model):
    """A use of a coupon. It stays when the subscription lets the coupon go."""

    coupon = models.ForeignKey(Coupon, models.PROTECT, related_name="+", db_index=False)
    subscription = models.ForeignKey(Subscription, models.CASCADE, related_name="redemptions")
    # The coupon's limit for each customer at the time.
    limit = models.PositiveIntegerField(null=True)

    def __str__(self) -> str:
        return f"{self.coupon} on {self.subscription}"


class Activity(OftenSaved):
    """One line of a subscription's timeline."""

    subscription = models.ForeignKey(Subscription, models.CASCADE, related_name="timeline")
    at = models.DateTimeField()
    text = models.TextField()

    def __str__(self) -> str:
        return self.text
