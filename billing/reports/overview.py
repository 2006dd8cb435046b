"""A subscription's current period, as the portal and the admin both show it."""

from dataclasses import dataclass
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

from billing.invoicing.lines import Bounds
from billing.invoicing.quotes import Projection, project
from billing.invoicing.running import project_ahead
from billing.notices.statement import span, tables
from billing.reports.charts import Chart, usage_charts
from catalog.foundation.snapshots import snapshot
from subscriptions.locking import with_relations
from subscriptions.models import Subscription
from subscriptions.outbox import Row
from usage.periods import Usage, period_usage


@dataclass(frozen=True)
class Overview:
    period: str
    projection: Projection
    bill: dict[str, list[Row]]
    charts: list[Chart]
    # The period that has ended, while its invoice waits for stragglers or for review.
    waiting: "Overview | None" = None


def _overview(
    bounds: Bounds, projection: Projection, usage: Usage, waiting: Overview | None = None
) -> Overview:
    zone = projection.bill.terms.zone
    first, last = (
        moment.astimezone(ZoneInfo(zone)).date() for moment in (bounds[0], bounds[1] - timedelta(seconds=1))
    )
    charts = usage_charts(usage, first, last, zone)
    return Overview(span(*bounds, zone), projection, tables(projection), charts, waiting)


@snapshot()
def overview(subscription: Subscription, now: datetime) -> Overview | None:
    subscription = with_relations().get(pk=subscription.pk)
    if (projection := project(subscription, now)) is None:
        return None
    period = subscription.period
    next_invoice = _overview((period.start, period.end), projection, period_usage(subscription, period))
    if ahead := project_ahead(subscription, now):
        return _overview(ahead.bounds, ahead.projection, ahead.usage, next_invoice)
    return next_invoice
