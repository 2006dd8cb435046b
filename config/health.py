from django.db import Error, connection
from django.http import HttpRequest, HttpResponse


def healthz(request: HttpRequest) -> HttpResponse:
    """Requests need only PostgreSQL. Without Redis they go on, and timed work waits."""
    try:
        with connection.cursor() as cursor:
            cursor.execute("SELECT FROM stores_store LIMIT 1")
    except Error:
        return HttpResponse("the database is unavailable\n", "text/plain", 503, headers={"Retry-After": "1"})
    return HttpResponse("ok\n", "text/plain")
