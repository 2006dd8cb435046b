"""The input and output types of ingest, which every API and the importer share."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from enum import Enum, auto

from msgspec import Struct


class IncomingEvent(Struct, gc=False):
    """One reported event, before it has been routed or checked.

    It names a subscription, a customer or both. It may name neither if its metadata has the customer's id.
    """

    event_name: str
    quantity: int | Decimal | str | None = None
    event_at: str | None = None
    external_id: str | None = None
    metadata: dict[str, str] | None = None
    subscription_id: str | None = None
    customer_id: str | None = None
    external_customer_id: str | None = None


class RejectionCause(Enum):
    """The kind of reason for which an event was rejected."""

    # The event is malformed.
    SHAPE = auto()
    NO_SUBSCRIPTION = auto()
    NO_CUSTOMER = auto()
    NO_METER = auto()
    # The subscription's status does not accept usage.
    STATE = auto()
    QUANTITY = auto()
    TIME = auto()
    CAP = auto()


class Rejected(Exception):
    """The rejection of one event. It is raised by checks, and also passed around in place of the event."""

    def __init__(self, cause: RejectionCause, reason: str, reading: IncomingEvent | None = None) -> None:
        super().__init__(reason)
        self.cause = cause
        self.reason = reason
        # For a malformed event: whatever could be read of it.
        self.reading = reading


def owner_ids(readings: Sequence[IncomingEvent | Rejected]) -> set[str]:
    """Returns the ids that the events are addressed to: each event's subscription, or else its customer."""
    names = {
        r.subscription_id or r.customer_id or r.external_customer_id
        for r in readings
        if type(r) is IncomingEvent
    }
    return set(filter(None, names))


@dataclass
class IngestOutcome:
    """The result of recording a batch. Events are identified by their index in the batch."""

    accepted: int = 0
    duplicates: set[int] = field(default_factory=set)
    rejected: dict[int, Rejected] = field(default_factory=dict)
    # Filled only on request: the public id of each accepted event, and of each duplicate's original.
    event_ids: dict[int, str] = field(default_factory=dict)
