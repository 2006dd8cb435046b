"""Tells a worker about new work at once, so that the work need not wait for the next sweep."""

from django.db import transaction

from catalog.foundation.redis_client import try_redis


def enqueue_on_commit(task: str, *arguments: int, queue: str) -> None:
    """Sends a task once the transaction commits. If the message is lost, the next sweep finds the work
    anyway.
    """

    def send() -> None:
        from catalog.foundation.workers.celery_app import app  # Slow to load, and many commands send no task.

        try_redis(lambda _: app.send_task(task, arguments, queue=queue, expires=10))

    transaction.on_commit(send)
