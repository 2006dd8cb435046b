"""Prometheus metrics. They are read from PostgreSQL and Redis, so any one web process speaks for all."""

import hmac
from collections.abc import Iterator
from datetime import datetime, timedelta

from django.conf import settings
from django.db.models import Count, Min, Sum
from django.http import Http404, HttpRequest, HttpResponse
from django.utils import timezone
from prometheus_client import CONTENT_TYPE_LATEST, CollectorRegistry, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from billing.gateways.incidents import blocked_invoices
from billing.models import Attempt, Difference, GatewayIncident, Invoice, Mismatch, StripeAccount
from catalog.foundation.workers.heartbeat import QUEUES, stopped_queues
from subscriptions.models import Email, Subscription
from subscriptions.states import awaiting_review
from subscriptions.webhooks.delivery import due_deliveries
from usage.ingest.rejections import rejection_counts
from usage.models import Total, Voiding

OVERDUE_AFTER = timedelta(minutes=5)


def _labelled(
    kind: type[CounterMetricFamily | GaugeMetricFamily],
    name: str,
    about: str,
    label: str,
    values: dict[str, float],
) -> Metric:
    family = kind(f"meterbook_{name}", about, labels=[label])
    for key, value in values.items():
        family.add_metric([key], value)
    return family


def _age(since: datetime | None, now: datetime) -> float:
    return (now - since).total_seconds() if since else 0


class InstallationCollector(Collector):
    """Collects the metrics of the whole installation."""

    def collect(self) -> Iterator[Metric]:
        now, stopped = timezone.now(), stopped_queues()
        events = Total.objects.aggregate(count=Sum("events", default=0))["count"]
        # Voiding takes events out of the totals, but a Prometheus counter must not fall.
        events += Voiding.objects.aggregate(count=Sum("events", default=0))["count"]
        yield CounterMetricFamily("meterbook_events", "Events stored for a subscription.", int(events))
        yield _labelled(
            CounterMetricFamily, "rejections", "Events rejected.", "cause", {**rejection_counts()}
        )
        live = {"store__sandbox": False}
        for name, about, rows in (
            (
                "overdue_renewals",
                "Subscriptions whose work is over five minutes late.",
                Subscription.objects.filter(due_at__lt=now - OVERDUE_AFTER),
            ),
            (
                "parked_subscriptions",
                "Subscriptions waiting for an operator.",
                Subscription.objects.exclude(parked_reason=""),
            ),
            (
                "renewals_awaiting_review",
                "Renewals above reviewAbove that wait for approval.",
                awaiting_review(),
            ),
            (
                "unknown_payments",
                "Payments whose outcome is not known.",
                Attempt.objects.filter(status="UNKNOWN", check_at__isnull=False),
            ),
            (
                "gateway_troubles",
                "Kinds of work that Stripe refuses for a store's own reasons.",
                GatewayIncident.objects.all(),
            ),
            ("blocked_invoices", "Invoices that wait for such a refusal to be fixed.", blocked_invoices()),
            (
                "gateway_mismatches",
                "What reconciling with Stripe cannot explain.",
                Mismatch.objects.filter(accepted=False),
            ),
            (
                "unreconciled_stores",
                "Stores that have not been reconciled with Stripe for two days.",
                StripeAccount.objects.filter(reconciled_at__lt=now - timedelta(days=2)),
            ),
            ("held_invoices", "Invoices too large to charge.", Invoice.objects.filter(status="HELD")),
        ):
            yield GaugeMetricFamily(
                f"meterbook_{name}", f"{about} Live stores only.", rows.filter(**live).count()
            )
        found = dict(
            Difference.objects.filter(accepted=False).values_list("store__sandbox").annotate(Count("pk"))
        )
        differences = {"live": float(found.get(False, 0)), "sandbox": float(found.get(True, 0))}
        yield _labelled(
            GaugeMetricFamily, "audit_differences", "What the auditor has found wrong.", "stores", differences
        )
        unaudited = Invoice.objects.filter(audited=False).count()
        yield GaugeMetricFamily(
            "meterbook_unaudited_invoices", "Invoices that wait for the auditor.", unaudited
        )
        lags = {
            "email": _age(
                Email.objects.filter(due_at__isnull=False).aggregate(at=Min("created_at"))["at"], now
            ),
            "webhook": _age(due_deliveries(now).aggregate(at=Min("due_at"))["at"], now),
        }
        yield _labelled(
            GaugeMetricFamily, "outbox_lag_seconds", "How long the oldest message has waited.", "outbox", lags
        )
        up = {queue: float(queue not in stopped) for queue in QUEUES}
        yield _labelled(
            GaugeMetricFamily, "workers_up", "Whether a worker has served the queue lately.", "queue", up
        )


def metrics(request: HttpRequest) -> HttpResponse:
    if not settings.METRICS_TOKEN:
        raise Http404
    given = request.headers.get("Authorization", "")
    if not hmac.compare_digest(given.encode(), f"Bearer {settings.METRICS_TOKEN}".encode()):
        return HttpResponse("send METRICS_TOKEN as a Bearer token\n", "text/plain", 401)
    registry = CollectorRegistry()
    registry.register(InstallationCollector())
    return HttpResponse(generate_latest(registry), CONTENT_TYPE_LATEST)
