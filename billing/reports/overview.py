"""Gathers a subscription's bill so far and its usage charts, for both the portal and the admin."""

from dataclasses import dataclass
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

from django.db.models import QuerySet

from billing.invoicing.lines import Bounds
from billing.invoicing.quotes import Projection, project_next_invoice
from billing.invoicing.running_period import project_running_period
from billing.notices.statement import bill_tables, format_span
from billing.reports.charts import Chart, usage_charts
from catalog.foundation.database.snapshots import snapshot
from subscriptions.email_content import AmountRow
from subscriptions.locking import subscriptions_with_relations
from subscriptions.models import Period, Subscription
from usage.periods import RatedUsage, period_usage


@dataclass(frozen=True)
class Overview:
    """One period's projected bill and usage charts, ready to show."""

    # The period's dates, as text.
    period: str
    projection: Projection
    # The rows of the projected bill, from `bill_tables`.
    bill: dict[str, list[AmountRow]]
    charts: list[Chart]
    # The previous period, if it has ended but its invoice still waits for late events or for review.
    waiting: "Overview | None" = None


def _charts(bounds: Bounds, usage: RatedUsage, zone: str) -> list[Chart]:
    first, last = (
        moment.astimezone(ZoneInfo(zone)).date() for moment in (bounds[0], bounds[1] - timedelta(seconds=1))
    )
    return usage_charts(usage, first, last, zone)


def _overview(
    bounds: Bounds, projection: Projection, usage: RatedUsage, waiting: Overview | None = None
) -> Overview:
    zone = projection.bill.terms.zone
    return Overview(
        format_span(*bounds, zone), projection, bill_tables(projection), _charts(bounds, usage, zone), waiting
    )


def past_periods(subscription: Subscription) -> QuerySet[Period]:
    """Returns the subscription's closed periods, the latest first."""
    return subscription.periods.filter(state=Period.State.CLOSED).order_by("-number")


def past_period(subscription: Subscription, number: str) -> Period | None:
    """Returns the closed period with this number, or None. `number` is unchecked text from a request."""
    if not number.isdecimal() or len(number) >= 9:
        return None
    return past_periods(subscription).filter(number=number).first()


def period_charts(subscription: Subscription, period: Period) -> list[Chart]:
    usage = period_usage(subscription, period, as_sealed=period.rates is not None)
    return _charts((period.start, period.end), usage, subscription.timezone)


@snapshot()
def overview(subscription: Subscription, now: datetime) -> Overview | None:
    """Returns the overview of the period that is running now, or None if there is no invoice to project.

    If the last period has ended but its invoice is waiting, that period's overview is in `waiting`.
    """
    subscription = subscriptions_with_relations().get(pk=subscription.pk)
    if (projection := project_next_invoice(subscription, now)) is None:
        return None
    period = subscription.period
    next_invoice = _overview((period.start, period.end), projection, period_usage(subscription, period))
    if ahead := project_running_period(subscription, now):
        return _overview(ahead.bounds, ahead.projection, ahead.usage, next_invoice)
    return next_invoice
