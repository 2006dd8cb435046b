"""What goes into the ingest path and what comes out, whichever API or file it came from."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from enum import Enum, auto

from msgspec import Struct


class Reading(Struct, gc=False):
    """One reported event. It names a subscription, a customer, both, or neither if its metadata does."""

    event_name: str
    quantity: int | Decimal | str | None = None
    event_at: str | None = None
    external_id: str | None = None
    metadata: dict[str, str] | None = None
    subscription_id: str | None = None
    customer_id: str | None = None
    external_customer_id: str | None = None


class Cause(Enum):
    SHAPE = auto()
    NO_SUBSCRIPTION = auto()
    NO_CUSTOMER = auto()
    NO_METER = auto()
    STATE = auto()
    QUANTITY = auto()
    TIME = auto()
    CAP = auto()


class Rejected(Exception):
    def __init__(self, cause: Cause, reason: str, reading: Reading | None = None) -> None:
        super().__init__(reason)
        self.cause = cause
        self.reason = reason
        # Whatever could be read of an event that has the wrong shape.
        self.reading = reading


def addresses(readings: Sequence[Reading | Rejected]) -> set[str]:
    """The subscription or the customer that each names first."""
    names = {
        r.subscription_id or r.customer_id or r.external_customer_id for r in readings if type(r) is Reading
    }
    return set(filter(None, names))


@dataclass
class Outcome:
    """What became of each reading, by its index."""

    accepted: int = 0
    duplicates: set[int] = field(default_factory=set)
    rejected: dict[int, Rejected] = field(default_factory=dict)
    # Filled only on request: the public id of each accepted event, and of each duplicate's original.
    event_ids: dict[int, str] = field(default_factory=dict)
