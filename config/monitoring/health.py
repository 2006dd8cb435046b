"""The health check that a load balancer polls."""

from django.db import Error, connection
from django.http import HttpResponse


def healthz() -> HttpResponse:
    """Answers 200 if PostgreSQL is reachable. Redis is not checked, since only timed work needs it."""
    for _ in range(2):  # The first try may only find that the database has restarted.
        try:
            with connection.cursor() as cursor:
                cursor.execute("SELECT FROM stores_store LIMIT 1")
            return HttpResponse("ok\n", "text/plain")
        except Error:
            connection.close()
    return unavailable()


def unavailable() -> HttpResponse:
    return HttpResponse("the database is unavailable\n", "text/plain", 503, headers={"Retry-After": "1"})
