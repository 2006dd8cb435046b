"""Commit the attempt, call the gateway outside any transaction, record the answer."""

import logging
from datetime import datetime, timedelta
from functools import partial

from django.db import DatabaseError, connection, transaction

from billing.gateways.base import Result
from billing.gateways.selection import gateway_of
from billing.models import Attempt
from billing.recording import record_result

logger = logging.getLogger(__name__)

# How long an attempt is left to the process that is working on it. After a crash, the sweep then takes over.
LEASE = timedelta(minutes=1)


def pursue_attempt(attempt: Attempt, now: datetime) -> None:
    assert not connection.in_atomic_block, "a gateway must not be called inside a transaction"
    try:
        result = gateway_of(attempt).pursue(attempt, now)
    except DatabaseError:
        raise
    except Exception as error:
        # Money may have moved before this went wrong, so the only true answer is that we do not know.
        logger.exception("Attempt %s raised", attempt)
        result = Result(Attempt.Status.UNKNOWN, message=f"The gateway could not be asked: {error}")
    record_result(attempt, result, now)


def start_attempt(attempt: Attempt, now: datetime) -> Attempt:
    """Saves it. The gateway is called as soon as the caller's transaction has committed."""
    attempt.created_at, attempt.check_at = now, now + LEASE
    attempt.save()
    transaction.on_commit(partial(pursue_attempt, attempt, now))
    return attempt


def check_attempt(attempt: Attempt, now: datetime) -> None:
    """The sweep's step, inside the transaction that claimed the attempt."""
    attempt.check_at = now + LEASE
    attempt.save(update_fields=["check_at"])
    transaction.on_commit(partial(pursue_attempt, attempt, now))


def settle_now(attempt: Attempt, now: datetime) -> Attempt:
    """Asks the gateway without waiting for the sweep."""
    attempt.refresh_from_db()
    if attempt.check_at:
        pursue_attempt(attempt, now)
        attempt.refresh_from_db()
    return attempt
