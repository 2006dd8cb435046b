import re

from config.urls import urlpatterns  # noqa: F401
from usage.ingest import context

lock, read = context._BY_SUBSCRIPTION
context._BY_SUBSCRIPTION = (
    re.sub(
        r"pg_try_advisory_xact_lock_shared\(.*?\)",
        "true",
        re.sub(r"pg_advisory_xact_lock_shared\(.*?\)", "pg_sleep(0)", lock),
    ),
    read,
)
