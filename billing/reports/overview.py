"""A subscription's current period, as the portal and the admin both show it."""

from dataclasses import dataclass
from datetime import datetime, timedelta

from billing.invoicing.quotes import Projection, project
from billing.notices.statement import span, tables
from billing.reports.charts import Chart, usage_charts
from catalog.foundation.snapshots import snapshot
from subscriptions.locking import with_relations
from subscriptions.models import Subscription
from subscriptions.outbox import Row
from usage.periods import period_usage


@dataclass(frozen=True)
class Overview:
    period: str
    projection: Projection
    bill: dict[str, list[Row]]
    charts: list[Chart]


@snapshot()
def overview(subscription: Subscription, now: datetime) -> Overview | None:
    subscription = with_relations().get(pk=subscription.pk)
    if (projection := project(subscription, now)) is None:
        return None
    period = subscription.period
    last_day = (period.end - timedelta(seconds=1)).date()
    charts = usage_charts(period_usage(subscription, period), period.start.date(), last_day)
    return Overview(span(period.start, period.end), projection, tables(projection), charts)
