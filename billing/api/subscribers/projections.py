"""The Store API's routes for what a subscription has used and will be charged, and for its spend limits."""

from typing import Annotated, Any, TypeVar

from msgspec import UNSET, Meta, UnsetType

from billing.api.money.invoices import LineAnswer, present_line
from billing.api.subscribers.subscriptions import SubscriptionView
from billing.bill import Kind, Treatment
from billing.invoicing.lines import Bounds
from billing.invoicing.listings import closed_period_invoices
from billing.invoicing.quotes import Projection, charges_on, project_next_invoice, require_projection
from billing.invoicing.running_period import project_running_period
from billing.invoicing.threshold_deductions import billed_threshold_portions
from billing.models import Invoice
from catalog.models import Product
from catalog.stores.api.endpoints import endpoint
from catalog.stores.api.types import (
    CamelAnswer,
    CamelBody,
    Money,
    Number,
    Timestamp,
    format_timestamp,
    number,
)
from catalog.stores.tokens import Scope
from subscriptions.models import Subscription
from usage.limits import set_limits, spend_allowance
from usage.periods import metered_prices
from usage.rating import Charge

U = TypeVar("U", bound="MeterUsage")


class Limits(CamelBody):
    """The store's spend cap and alerts for a subscription. They replace the present ones."""

    spend_cap: Money | None = None
    """The most that a period's usage may cost, in minor units, before discount and tax. An event that would
    exceed it is rejected. Null or leaving it out removes the cap.
    """
    alert_at: Annotated[list[Money], Meta(max_length=20)] = []
    """Usage amounts above 0, in minor units. When the period's usage reaches one, the customer is emailed and
    `SUBSCRIPTION_USAGE_ALERT` fires. Leaving it out removes the alerts.
    """


class MeterUsage(CamelAnswer):
    """One meter's usage in a period. A meter with rates by dimension has an entry for each rate."""

    meter_id: str
    event_name: str
    dimension: str | UnsetType | None = UNSET
    """The dimension value, present only if the meter has rates by dimension. Null stands for all the values
    that have no rate of their own.
    """
    quantity: Number
    """The period's aggregated quantity, including any free units. It is an integer when whole, and otherwise
    a decimal string.
    """
    amount_charged: int
    """What that quantity costs, in minor units, before any discount."""


class PastMeterUsage(MeterUsage):
    """One meter's usage in a billed period, with the rate that it was billed at."""

    unit_price: Number
    """The rate, in minor units per `unitQuantity` units. It does not describe a tiered price. It is an
    integer when whole, and otherwise a decimal string.
    """
    unit_quantity: int
    """How many units `unitPrice` pays for."""


class CurrentPeriod(CamelAnswer):
    """A projection of the invoice that will end a period, from the usage so far."""

    period_start: Timestamp
    """The start of the period, which is included."""
    period_end: Timestamp
    """The end of the period, which is excluded."""
    base_amount: int
    """The fixed fees that the invoice will have, in minor units. They are billed in advance."""
    usage_amount: int
    """What the usage so far costs, in minor units."""
    true_up_amount: int
    """What is added to reach the minimum commitment, in minor units."""
    one_off_amount: int = 0
    """The one-off charges that wait for the invoice, in minor units."""
    invoiced_amount: int = 0
    """What threshold invoices have already billed, in minor units. It is taken off."""
    discount_amount: int
    """What the coupon takes off, in minor units."""
    projected_total: int
    """The invoice's subtotal as it stands, in minor units, after the discount and before tax."""
    credit_applied: int
    """The account credit that the invoice would use, in minor units."""
    credit_balance: int
    """The account credit that would be left after the invoice, in minor units."""
    meters: list[MeterUsage]
    """The usage so far, by meter."""


class PastPeriod(CamelAnswer):
    """A period that has been billed."""

    period_start: Timestamp
    """The start of the period, which is included."""
    period_end: Timestamp
    """The end of the period, which is excluded."""
    total_charged: int
    """The total of the invoice that ended the period, plus any threshold invoices, in minor units. It
    includes fixed fees and tax, and is before account credit.
    """
    order_id: str
    invoice_id: str
    status: str
    """The status of the invoice that ended the period, such as `PAID`."""
    meters: list[PastMeterUsage]
    """The usage that was billed, by meter."""


class UsageAnswer(CamelAnswer):
    """A subscription's usage in its current and past periods."""

    subscription_id: str
    is_usage_based: bool
    """Whether the subscription's product is `USAGE_BASED`, or it has a metered price."""
    currency: str
    current_period: CurrentPeriod | None
    """The period that is running, or null once the subscription has ended."""
    closing_period: CurrentPeriod | None = None
    """The period that has just ended, while its invoice waits for late events or for review. Otherwise it is
    null.
    """
    past_periods: list[PastPeriod]
    """The periods that have been billed, newest first."""


class UpcomingInvoice(CamelAnswer):
    """The next invoice, as it would be with the usage so far."""

    subscription_id: str
    status: str
    """The subscription's status."""
    currency: str
    period_start: Timestamp
    """The start of the period that the invoice will end."""
    period_end: Timestamp
    """The end of that period, which is excluded."""
    next_charge_at: Timestamp | None
    """When the next renewal or retry is due, or null if none is."""
    is_usage_based: bool
    """Whether the subscription's product is `USAGE_BASED`, or it has a metered price."""
    base_amount: int
    """The fixed fees, in minor units."""
    usage_amount: int
    """What the usage so far costs, in minor units."""
    subtotal: int
    """The amount after any discount and before tax, in minor units."""
    tax_amount: int
    """The tax, in minor units."""
    tax_treatment: Treatment = Treatment.NONE
    """Why the invoice has tax or has none. `NONE` means that no rate applies to the buyer's address."""
    carried_amount: int
    """The amount brought forward from earlier invoices that were too small to charge, in minor units."""
    total: int
    """`subtotal` plus `taxAmount` plus `carriedAmount`, in minor units."""
    credit_applied: int
    """The account credit that the invoice would use, in minor units."""
    amount_due: int
    """`total` less `creditApplied`, in minor units."""
    line_items: list[LineAnswer]


class LimitsAnswer(CamelAnswer):
    spend_cap: int | None
    """The store's cap, in minor units, or null. The customer may have set a lower one in the portal."""
    alert_at: list[int]
    """The store's alerts, in minor units, in rising order."""


class MeterAllowance(MeterUsage):
    """One meter's usage in the running period, and what is left of its free units."""

    included_units: Number
    """How many units are free in each period. It is an integer when whole, and otherwise a decimal string."""
    remaining_units: Number
    """How many of the free units are left. It is an integer when whole, and otherwise a decimal string."""


class AllowanceAnswer(CamelAnswer):
    """Whether a subscription may use more."""

    allowed: bool
    """True if the subscription accepts usage and has not reached its spend cap. Using up the free units does
    not make it false.
    """
    spend_cap: int | None
    """The cap in force, in minor units, or null if there is none."""
    usage_amount: int
    """What the period's usage costs so far, in minor units."""
    remaining_amount: int | None
    """What is left under the cap, in minor units, or null if there is no cap."""
    meters: list[MeterAllowance]


def _meter(charge: Charge, kind: type[U], **more: Any) -> U:
    rate = charge.rate
    return kind(
        meter_id=rate.meter_public_id,
        event_name=rate.event_name,
        dimension=(charge.dimension or None) if rate.dimension_rates else UNSET,
        quantity=number(charge.quantity),
        amount_charged=charge.amount,
        **more,
    )


def _past_period(invoice: Invoice) -> PastPeriod:
    meters = []
    for charge in charges_on(invoice.bill):
        tariff = charge.rate.tariff_for(charge.dimension)
        meters.append(
            _meter(
                charge,
                PastMeterUsage,
                unit_price=number(tariff.unit_amount),
                unit_quantity=tariff.unit_quantity,
            )
        )
    return PastPeriod(
        period_start=format_timestamp(invoice.period_start),
        period_end=format_timestamp(invoice.period_end),
        total_charged=invoice.total + sum(part.gross for part in billed_threshold_portions(invoice.period)),
        order_id=invoice.order_id,
        invoice_id=invoice.public_id,
        status=invoice.status,
        meters=meters,
    )


def _projected(bounds: Bounds, projection: Projection) -> CurrentPeriod:
    bill = projection.bill
    return CurrentPeriod(
        period_start=format_timestamp(bounds[0]),
        period_end=format_timestamp(bounds[1]),
        invoiced_amount=-bill.amount_of(Kind.INVOICED),
        one_off_amount=bill.amount_of(Kind.ONE_OFF),
        base_amount=bill.amount_of(Kind.FEE),
        usage_amount=bill.amount_of(Kind.USAGE),
        true_up_amount=bill.amount_of(Kind.TRUE_UP),
        discount_amount=-bill.amount_of(Kind.DISCOUNT),
        projected_total=bill.subtotal,
        credit_applied=projection.credit_applied,
        credit_balance=projection.credit_left,
        meters=[_meter(charge, MeterUsage) for charge in charges_on(bill)],
    )


def _is_usage_based(subscription: Subscription) -> bool:
    return subscription.product.pricing_model == Product.PricingModel.USAGE_BASED or bool(
        metered_prices(subscription)
    )


class SubscriptionUsage(SubscriptionView):
    @endpoint(Scope.USAGE_READ)
    def get(self, subscription_id: str) -> UsageAnswer:
        """Project the current period, and list the past ones

        The projection is worked out by the same code as the invoice, and includes every event that has been
        accepted.
        """
        subscription = self.subscription(subscription_id)
        now, period = self.store.now(), subscription.period
        projection, ahead = project_next_invoice(subscription, now), project_running_period(subscription, now)
        next_invoice = _projected((period.start, period.end), projection) if projection else None
        return UsageAnswer(
            subscription_id=subscription.public_id,
            is_usage_based=_is_usage_based(subscription),
            currency=subscription.currency,
            current_period=_projected(ahead.bounds, ahead.projection) if ahead else next_invoice,
            closing_period=next_invoice if ahead else None,
            past_periods=[_past_period(invoice) for invoice in closed_period_invoices(subscription)],
        )


class SubscriptionUpcomingInvoice(SubscriptionView):
    @endpoint(Scope.SUBSCRIPTIONS_READ)
    def get(self, subscription_id: str) -> UpcomingInvoice:
        """Preview the next invoice, tax included

        A cancelled subscription has none, and answers 400.
        """
        subscription = self.subscription(subscription_id)
        projection = require_projection(subscription, self.store.now())
        bill = projection.bill
        return UpcomingInvoice(
            subscription_id=subscription.public_id,
            status=subscription.status,
            currency=subscription.currency,
            period_start=format_timestamp(subscription.period.start),
            period_end=format_timestamp(subscription.period.end),
            next_charge_at=self.answer(subscription_id).next_charge_at,
            is_usage_based=_is_usage_based(subscription),
            base_amount=bill.amount_of(Kind.FEE),
            usage_amount=bill.amount_of(Kind.USAGE),
            subtotal=bill.subtotal,
            tax_amount=bill.tax_amount,
            tax_treatment=bill.terms.treatment,
            carried_amount=projection.carried_amount,
            total=projection.total,
            credit_applied=projection.credit_applied,
            amount_due=projection.amount_due,
            line_items=[present_line(line) for line in bill.lines],
        )


class SubscriptionLimits(SubscriptionView):
    @endpoint(Scope.SUBSCRIPTIONS_WRITE)
    def put(self, subscription_id: str, body: Limits) -> LimitsAnswer:
        """Set the spend cap and the alerts

        Both apply to what each period's usage costs. Whatever the body leaves out is removed.
        """
        subscription = set_limits(
            self.subscription(subscription_id), body.spend_cap, body.alert_at, self.store.now()
        )
        return LimitsAnswer(spend_cap=subscription.store_cap, alert_at=subscription.alert_at)


class SubscriptionAllowance(SubscriptionView):
    @endpoint(Scope.USAGE_READ)
    def get(self, subscription_id: str) -> AllowanceAnswer:
        """Check whether a subscription may use more

        Call it before serving a request, to stop a customer who has reached their spend cap.
        """
        subscription = self.subscription(subscription_id)
        left = spend_allowance(subscription, self.store.now())
        return AllowanceAnswer(
            allowed=left.allowed,
            spend_cap=subscription.spend_cap,
            usage_amount=left.usage.amount,
            remaining_amount=left.amount,
            meters=[
                _meter(
                    charge,
                    MeterAllowance,
                    included_units=number(charge.rate.tariff.included_units),
                    remaining_units=number(charge.included_units_left),
                )
                for charge in left.usage.charges
            ],
        )
