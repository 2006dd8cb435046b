"""A subscription, with its items, its uses of coupons and its timeline."""

from datetime import datetime, timedelta
from decimal import Decimal

import msgspec
from django.contrib.postgres.fields import ArrayField
from django.db import models

from catalog.foundation.database.fields import AmountField, public_id
from catalog.foundation.database.prepared_querysets import Prepared, placeholder
from catalog.foundation.database.prepared_saves import OftenSaved
from catalog.models import Coupon, Interval, Plan, Price, Product, Rates
from catalog.pricing import Tariff, cost
from catalog.stores.models import Store
from subscriptions.cycles import Cycle
from subscriptions.models.customers import Card, Customer
from subscriptions.models.periods import Period
from subscriptions.offers import Offer
from subscriptions.parties import Buyer
from subscriptions.proration_items import ProrationItem

_CARD = Prepared(lambda: Card.objects.filter(pk=placeholder("id")))


class Subscription(OftenSaved):
    """A customer's recurring purchase of a product, of prices, or of both.

    Fixed fees are billed in advance, once a term. Usage is billed in arrears, once a period. A term and a
    period are the same stretch of time, unless `usage_monthly` divides a longer term into monthly periods.
    """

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
    # The named set of prices that it was created from, if any.
    plan = models.ForeignKey(Plan, models.PROTECT, null=True, related_name="+")
    status = models.CharField(max_length=16, choices=Status, default=Status.PENDING)
    currency = models.CharField(max_length=3)
    tax_inclusive = models.BooleanField(default=False, db_default=False)
    metadata = models.JSONField(default=dict, blank=True)
    # Subscriptions that were ordered together share this, and stay pending until the order is completed.
    order_id = models.CharField(max_length=48, blank=True, db_index=True)

    # A term is `interval_count` of these intervals.
    interval = models.CharField(max_length=8, choices=Interval)
    interval_count = models.PositiveSmallIntegerField()
    # If true, its periods are months, while its fees are still due only once a term.
    usage_monthly = models.BooleanField(default=False, db_default=False)
    # The time from which the boundaries of its terms and periods are counted.
    anchor = models.DateTimeField()
    # If true, those boundaries follow the calendar, at midnight in `timezone`.
    calendar = models.BooleanField(default=False, db_default=False)
    timezone = models.CharField(max_length=64, default="UTC", db_default="UTC")
    started_at = models.DateTimeField()
    # The start of its first period. This is later than `started_at` if a backdated start skipped periods that
    # were paid for elsewhere.
    billed_from = models.DateTimeField()
    trial_end = models.DateTimeField(null=True)
    # When it is set to end. Null if it renews indefinitely.
    ends_at = models.DateTimeField(null=True)
    # The end that was agreed at signup, if any. Undoing a cancellation sets `ends_at` back to this.
    term_ends_at = models.DateTimeField(null=True)
    # False while it is pending, and for good if it is cancelled while pending.
    has_started = models.BooleanField(default=False)
    paused_at = models.DateTimeField(null=True)
    cancelled_at = models.DateTimeField(null=True)
    current_period = models.OneToOneField(Period, models.PROTECT, null=True, related_name="+")

    # Its own card. Without one, see `card_to_charge`.
    card = models.ForeignKey(Card, models.PROTECT, null=True, related_name="+")
    # The buyer's details as given at a checkout. They are kept here and never overwrite the customer's own,
    # because anyone can type a known email into a checkout.
    own_buyer = models.JSONField(null=True)
    # The buyer's email is unverified: they checked out under an existing customer's email, and have not shown
    # that it is theirs. They cannot use that customer's default card, account credit or tax exemption.
    unproved = models.BooleanField(default=False, db_default=False)
    by_transfer = models.BooleanField("paid by transfer", default=False)
    days_to_pay = models.PositiveSmallIntegerField(default=30, help_text="For invoices paid by transfer.")
    # If true, a period whose renewal is unpaid stays the current one, awaiting payment.
    holds_failed_period = models.BooleanField(
        "hold the period after a failed renewal",
        default=True,
        help_text="Usage then joins the held period until a retry succeeds. Otherwise the period advances.",
    )
    final_base_fee = models.BooleanField("base fee on the final invoice", default=True)

    commitment = AmountField("minimum commitment", default=0)
    coupon = models.ForeignKey(Coupon, models.PROTECT, null=True, related_name="+")
    # How many of the coupon's periods its discounted invoices have used up.
    coupon_periods_used = models.PositiveIntegerField(default=0)
    # The spend cap in force: the lower of the store's and the customer's.
    spend_cap = AmountField[int | None](null=True, blank=True)
    # The usage amounts at which the store has asked for an alert.
    alert_at = ArrayField(models.BigIntegerField(), default=list, blank=True)
    # The cap and the alerts that the customer has set in the portal.
    customer_cap = AmountField[int | None]("customer's cap", null=True)
    customer_alert_at = ArrayField(
        models.BigIntegerField(), verbose_name="customer's alerts", default=list, db_default=[]
    )
    # The store's cap, kept here only while the customer has one too. Read it through `store_cap`.
    kept_store_cap = AmountField[int | None](null=True)
    threshold_amount = AmountField[int | None](
        null=True,
        blank=True,
        help_text="Usage is invoiced early each time that it reaches this.",
    )
    # Negotiated rates, by price id, oldest first: [[the period start that they apply from, rates], ...].
    # Rates of null mean a return to the product's.
    own_rates = models.JSONField(default=dict, db_default={})
    # Negotiated base fees, for each seat: the fee agreed at signup, and a fee that waits for the next term.
    agreed_amount = AmountField[int | None](null=True)
    next_amount = AmountField[int | None](null=True)

    # Its proration items. Read and write them through `covers`.
    cover_fields = models.JSONField(default=list, db_default=[])

    # A change of plan that is scheduled for the end of the term. Read and write both through `next_offer`.
    next_product = models.ForeignKey(Product, models.PROTECT, null=True, related_name="+")
    next_offer_fields = models.JSONField(null=True)
    # The products that it has left or was scheduled to move to, and the meters of items that were removed.
    # They are kept so that a repeat of one of their events is still recognised as a duplicate.
    former_product_ids = ArrayField(models.BigIntegerField(), default=list)
    # Of items that were removed. A repeat of one of their events must still be known.
    former_meter_ids = ArrayField(models.BigIntegerField(), default=list, db_default=[])

    # When a worker must next look at it. `save_subscription` works this out.
    due_at = models.DateTimeField(null=True)
    # If not empty, the subscription is parked: its due work waits until an operator says to try again.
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
        """Returns the current period. While a renewal waits, this is a period that has already ended."""
        assert self.current_period
        return self.current_period

    @property
    def store_cap(self) -> int | None:
        """Returns the spend cap that the store has set, whether or not the customer's is lower."""
        return self.spend_cap if self.customer_cap is None else self.kept_store_cap

    @property
    def alerts(self) -> list[int]:
        """Returns the usage amounts at which to alert, both the store's and the customer's, lowest first."""
        return sorted({*self.alert_at, *self.customer_alert_at})

    @property
    def term(self) -> Cycle:
        """Returns the schedule of its terms, which says when the fixed fees are due."""
        return Cycle(self.anchor, self.interval, self.interval_count, self.timezone if self.calendar else "")

    @property
    def cycle(self) -> Cycle:
        """Returns the schedule of its periods, which says when usage is billed."""
        return self.term.for_usage(self.usage_monthly)

    @property
    def offer_at_period_end(self) -> Offer | None:
        """Returns the scheduled change of plan, if it takes effect at the end of this period."""
        return self.next_offer if self.period.ends_term else None

    @property
    def term_ahead(self) -> Cycle:
        """Returns the schedule of terms after this period. A scheduled change of interval restarts it."""
        offer = self.offer_at_period_end
        if offer:
            return self.term.changed_to(offer.interval, offer.interval_count, self.next_bounds[0])
        return self.term

    @property
    def cycle_ahead(self) -> Cycle:
        """Returns the schedule of periods after this one, allowing for a scheduled change."""
        return self.term_ahead.for_usage((self.offer_at_period_end or self).usage_monthly)

    @property
    def term_end(self) -> datetime:
        """Returns when the current term ends, which is when the fixed fees are next due."""
        return self.period.end if self.period.ends_term else self.term.bounds_at(self.period.start)[1]

    def own_rates_at(self, price_id: int, start: datetime) -> Rates | None:
        """Returns the price's negotiated rates for a period from `start`, or None if the product's apply."""
        dated = self.own_rates.get(str(price_id), ())
        begun = (rates for since, rates in reversed(dated) if datetime.fromisoformat(since) <= start)
        return next(begun, None)

    @property
    def next_bounds(self) -> tuple[datetime, datetime]:
        """Returns the start and end of the next period. After a pause it starts at the new anchor."""
        return self.cycle.bounds_at(self.period.end)

    @property
    def in_final_period(self) -> bool:
        return self.ends_at is not None and self.ends_at <= self.period.end

    @property
    def ends_early(self) -> bool:
        """Returns whether its end differs from the one agreed at signup, as after a cancellation."""
        return self.ends_at != self.term_ends_at

    @property
    def buyer(self) -> Buyer:
        """Returns the details for its invoices: those given at its checkout, or else the customer's."""
        return msgspec.convert(self.own_buyer, Buyer) if self.own_buyer else self.customer.buyer

    @property
    def card_to_charge(self) -> Card | None:
        """Returns its own card, or else the customer's default unless the buyer's email is unverified."""
        if self.card or self.unproved:
            return self.card
        customer = self.customer
        if customer.default_card_id and not Customer.default_card.is_cached(customer):
            customer.default_card = _CARD.get(id=customer.default_card_id)
        return customer.default_card

    @property
    def next_offer(self) -> Offer | None:
        """Returns the plan that it is scheduled to change to at the end of the term, if any."""
        return msgspec.convert(self.next_offer_fields, Offer) if self.next_offer_fields else None

    @next_offer.setter
    def next_offer(self, offer: Offer | None) -> None:
        if self.next_product_id:
            self.remember_product(self.next_product_id)
        self.next_offer_fields = msgspec.to_builtins(offer)
        self.next_product_id = offer.product_id if offer else None

    @property
    def covers(self) -> list[ProrationItem]:
        """Returns its proration items, oldest first."""
        return msgspec.convert(self.cover_fields, list[ProrationItem])

    @covers.setter
    def covers(self, covers: list[ProrationItem]) -> None:
        self.cover_fields = msgspec.to_builtins(covers)

    def remember_product(self, product_id: int) -> None:
        """Notes a product whose meters may have taken its events, so that repeats are still recognised."""
        self.former_product_ids = sorted({*self.former_product_ids, product_id})

    def read_items(self) -> list["Item"]:
        """Reads its items from the database, with a prepared query that ignores any prefetched ones."""
        return _ITEMS.objects(subscription=self.pk)

    @property
    def fixed_amount(self) -> int:
        """Returns the sum of its fixed fees for one term, at listed prices and before any discount."""
        return sum(item.amount for item in self.items.all())

    @property
    def next_charge_at(self) -> datetime | None:
        """Returns when the next renewal will be issued, after any grace, or None if none is scheduled."""
        renews = self.due_at is not None and self.status != self.Status.PAUSED
        return self.period.end + self.store.grace if renews else None

    @property
    def awaiting_review(self) -> bool:
        return self.period.state == Period.State.OPEN and self.period.review_at is not None

    def renewal_is_waiting(self, now: datetime) -> bool:
        """Returns whether its period has ended, but the renewal is waiting for late events or for review."""
        period = self.period
        running = self.status != self.Status.PENDING and (
            self.status != self.Status.PAUSED or self.in_final_period
        )
        waits = bool(period.review_at or self.store.grace_hours)
        return waits and running and period.state == Period.State.OPEN and period.end <= now

    def bounds_while_renewal_waits(self, now: datetime) -> tuple[datetime, datetime] | None:
        """Returns the start and end of the period that the customer is in while the renewal waits.

        That period has no row yet. Returns None if no renewal is waiting, or if no period follows.
        """
        if self.in_final_period or not self.renewal_is_waiting(now):
            return None
        # Past its scheduled end, the answer is the last period before that end.
        moment = min(now, self.ends_at - timedelta.resolution) if self.ends_at else now
        return self.cycle_ahead.bounds_at(moment)

    @property
    def running_bounds(self) -> tuple[datetime, datetime]:
        """Returns the start and end of the period that the customer is in, even while a renewal waits."""
        return self.bounds_while_renewal_waits(self.store.now()) or (self.period.start, self.period.end)


class Item(models.Model):
    """One thing that a subscription is billed for: a price, or the product's base fee."""

    public_id = public_id("itm")
    subscription = models.ForeignKey(Subscription, models.CASCADE, related_name="items")
    # Null for the product's base fee.
    price = models.ForeignKey(Price, models.PROTECT, null=True, related_name="items")
    description = models.TextField()
    quantity = models.PositiveIntegerField(default=1)
    # A fixed item's tariff, frozen when it was added, so that later edits of the price do not reach it.
    tariff_fields = models.JSONField(null=True)
    # For an item that was added after signup: the start of the period in which it was added.
    since = models.DateTimeField(null=True)

    class Meta:
        ordering = ["pk"]

    def __str__(self) -> str:
        return self.description

    @property
    def tariff(self) -> Tariff | None:
        """Returns a fixed item's tariff, or None for a metered item, whose rates are read at renewal."""
        return msgspec.convert(self.tariff_fields, Tariff) if self.tariff_fields else None

    @property
    def amount(self) -> int:
        """Returns its fixed fee for one term, or 0 for a metered item."""
        return cost(self.tariff, Decimal(self.quantity)).amount if self.tariff else 0


_ITEMS = Prepared(lambda: Item.objects.filter(subscription=placeholder("subscription")))


class Redemption(models.Model):
    """One use of a coupon. It stays after the coupon is removed from the subscription, and still counts."""

    coupon = models.ForeignKey(Coupon, models.PROTECT, related_name="+", db_index=False)
    subscription = models.ForeignKey(Subscription, models.CASCADE, related_name="redemptions")
    # The coupon's limit of uses for each customer, as it was at the time.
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
