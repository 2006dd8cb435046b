"""What a subscription has used and will be charged, and its limits."""

from typing import Annotated, Any, TypeVar

from msgspec import UNSET, Meta, UnsetType

from billing.api.invoices import LineAnswer, present_line
from billing.api.subscriptions import SubscriptionView
from billing.bill import Kind, Treatment
from billing.invoicing.lines import Bounds
from billing.invoicing.listings import billed_periods
from billing.invoicing.quotes import Projection, charges_on, project, upcoming
from billing.invoicing.running import project_ahead
from billing.invoicing.thresholds import standing
from billing.models import Invoice
from catalog.models import Product
from catalog.stores.api.endpoints import endpoint
from catalog.stores.api.types import CamelAnswer, CamelBody, Money, Number, Timestamp, number, stamp
from catalog.stores.tokens import Scope
from subscriptions.models import Subscription
from usage.limits import allowance, set_limits
from usage.periods import metered_prices
from usage.rating import Charge

U = TypeVar("U", bound="MeterUsage")


class Limits(CamelBody):
    spend_cap: Money | None = None
    alert_at: Annotated[list[Money], Meta(max_length=20)] = []


class MeterUsage(CamelAnswer):
    meter_id: str
    event_name: str
    dimension: (
        Annotated[str | None, Meta(description="Only with rates by dimension. Null is any other value.")]
        | UnsetType
    ) = UNSET
    quantity: Number
    amount_charged: int


class PastMeterUsage(MeterUsage):
    unit_price: Number
    unit_quantity: int


class CurrentPeriod(CamelAnswer):
    period_start: Timestamp
    period_end: Timestamp
    base_amount: int
    usage_amount: int
    true_up_amount: int
    one_off_amount: int = 0
    invoiced_amount: Annotated[int, Meta(description="Taken off for threshold invoices.")] = 0
    discount_amount: int
    projected_total: Annotated[int, Meta(description="Before tax.")]
    credit_applied: int
    credit_balance: Annotated[int, Meta(description="What will be left once this period is paid.")]
    meters: list[MeterUsage]


class PastPeriod(CamelAnswer):
    period_start: Timestamp
    period_end: Timestamp
    total_charged: Annotated[int, Meta(description="With the base fee, tax and any threshold invoices.")]
    order_id: str
    invoice_id: str
    status: str
    meters: list[PastMeterUsage]


class UsageAnswer(CamelAnswer):
    subscription_id: str
    is_usage_based: bool
    currency: str
    current_period: CurrentPeriod | None
    closing_period: Annotated[
        CurrentPeriod | None,
        Meta(description="One that has ended, while its invoice waits for stragglers or review."),
    ] = None
    past_periods: list[PastPeriod]


class UpcomingInvoice(CamelAnswer):
    subscription_id: str
    status: str
    currency: str
    period_start: Timestamp
    period_end: Timestamp
    next_charge_at: Timestamp | None
    is_usage_based: bool
    base_amount: int
    usage_amount: int
    subtotal: int
    tax_amount: int
    tax_treatment: Treatment = Treatment.NONE
    carried_amount: int
    total: int
    credit_applied: int
    amount_due: int
    line_items: list[LineAnswer]


class LimitsAnswer(CamelAnswer):
    spend_cap: Annotated[int | None, Meta(description="The store's. The customer may have set a lower one.")]
    alert_at: list[int]


class MeterAllowance(MeterUsage):
    included_units: Number
    remaining_units: Annotated[Number, Meta(description="Of the included units.")]


class AllowanceAnswer(CamelAnswer):
    allowed: bool
    spend_cap: int | None
    usage_amount: int
    remaining_amount: int | None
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
        period_start=stamp(invoice.period_start),
        period_end=stamp(invoice.period_end),
        total_charged=invoice.total + sum(part.gross for part in standing(invoice.period)),
        order_id=invoice.order_id,
        invoice_id=invoice.public_id,
        status=invoice.status,
        meters=meters,
    )


def _projected(bounds: Bounds, projection: Projection) -> CurrentPeriod:
    bill = projection.bill
    return CurrentPeriod(
        period_start=stamp(bounds[0]),
        period_end=stamp(bounds[1]),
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

        The projection comes from the same function as the invoice. It is null once the subscription has ended.
        """
        subscription = self.subscription(subscription_id)
        now, period = self.store.now(), subscription.period
        projection, ahead = project(subscription, now), project_ahead(subscription, now)
        next_invoice = _projected((period.start, period.end), projection) if projection else None
        return UsageAnswer(
            subscription_id=subscription.public_id,
            is_usage_based=_is_usage_based(subscription),
            currency=subscription.currency,
            current_period=_projected(ahead.bounds, ahead.projection) if ahead else next_invoice,
            closing_period=next_invoice if ahead else None,
            past_periods=[_past_period(invoice) for invoice in billed_periods(subscription)],
        )


class SubscriptionUpcomingInvoice(SubscriptionView):
    @endpoint(Scope.SUBSCRIPTIONS_READ)
    def get(self, subscription_id: str) -> UpcomingInvoice:
        """Preview the next invoice, tax included"""
        subscription = self.subscription(subscription_id)
        projection = upcoming(subscription, self.store.now())
        bill = projection.bill
        return UpcomingInvoice(
            subscription_id=subscription.public_id,
            status=subscription.status,
            currency=subscription.currency,
            period_start=stamp(subscription.period.start),
            period_end=stamp(subscription.period.end),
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

        Both are on the period's usage amount. What the body leaves out is removed.
        """
        subscription = set_limits(
            self.subscription(subscription_id), body.spend_cap, body.alert_at, self.store.now()
        )
        return LimitsAnswer(spend_cap=subscription.store_cap, alert_at=subscription.alert_at)


class SubscriptionAllowance(SubscriptionView):
    @endpoint(Scope.USAGE_READ)
    def get(self, subscription_id: str) -> AllowanceAnswer:
        """May this customer go on?"""
        subscription = self.subscription(subscription_id)
        left = allowance(subscription, self.store.now())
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
