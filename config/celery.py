"""The Celery app, and the schedule of sweeps that beat starts.

Due work is stored in PostgreSQL, so every message is safe to lose or repeat.
"""

import os
import sys
import warnings
from urllib.parse import unquote

from celery import Celery
from celery.exceptions import SecurityWarning
from celery.signals import task_prerun
from django.conf import settings

from catalog.foundation.database.connections import drop_if_lost

os.environ.setdefault("DJANGO_SETTINGS_MODULE", "config.settings")

SWEEPS = {
    "billing.tasks.sweep_billing": settings.SWEEP_SECONDS,
    "billing.tasks.sweep_emails": settings.SWEEP_SECONDS,
    "subscriptions.webhooks.tasks.sweep_webhooks": settings.SWEEP_SECONDS,
    "usage.tasks.import_uploads": settings.SWEEP_SECONDS,
    "billing.tasks.audit_new_invoices": 300,
    "billing.tasks.reconcile_stores": 300,
    "billing.tasks.refresh_dashboards": 300,
    "catalog.stores.tasks.forget_what_has_expired": 3600,
    "usage.tasks.forget_uploaded_files": 3600,
    "usage.tasks.archive_old_events": 60 * settings.SWEEP_SECONDS,
}


def broker_url(redis_url: str) -> str:
    """Returns REDIS_URL in the form that Celery's broker takes."""
    if redis_url.startswith("unix://"):
        return unquote(redis_url.replace("unix://", "redis+socket://", 1)).replace("?db=", "?virtual_host=")
    if redis_url.startswith("rediss://"):
        # The broker checks no certificate unless told to. The URL's own options come later, and win.
        address, _, options = redis_url.partition("?")
        return f"{address}?ssl_cert_reqs=required&ssl_check_hostname=true&{options}".rstrip("&")
    return redis_url


# Celery's warning about running as root concerns pickled messages, and we accept only JSON.
warnings.filterwarnings("ignore", category=SecurityWarning)

app = Celery("meterbook")
app.conf.update(
    broker_url=broker_url(settings.REDIS_URL),
    broker_connection_retry_on_startup=True,
    broker_connection_max_retries=None,
    broker_transport_options={"socket_connect_timeout": 1, "socket_timeout": 2, "max_retries": 0},
    task_publish_retry=False,
    task_ignore_result=True,
    task_default_queue="billing",
    task_routes={
        task: {"queue": "delivery"}
        for task in (
            "*.sweep_emails",
            "*.sweep_webhooks",
            "*.import_uploads",
            "*.archive_old_events",
            "*.audit_new_invoices",
            "*.reconcile_stores",
            "*.refresh_dashboards",
        )
    },
    worker_prefetch_multiplier=1,
    worker_enable_remote_control=False,
    worker_hijack_root_logger=False,
    # Celery would reconnect for every task, and a new connection costs PostgreSQL about as much as a renewal.
    CELERY_DB_REUSE_MAX=sys.maxsize,
    beat_scheduler="celery.beat:Scheduler",
    beat_schedule={
        task: {"task": task, "schedule": seconds, "options": {"expires": seconds}}
        for task, seconds in SWEEPS.items()
    },
)
app.set_default()
app.autodiscover_tasks()


@task_prerun.connect
def drop_a_lost_connection(**_: object) -> None:
    drop_if_lost()
