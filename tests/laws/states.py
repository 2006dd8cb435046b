"""The states that a subscription can be in at the moment of the action, on 3 July."""

from collections.abc import Callable
from dataclasses import dataclass, field


def _nothing(twin):
    pass


@dataclass(frozen=True)
class State:
    # Tells whether the twin really is in the state, so that no case passes for having missed it.
    holds: Callable
    store: dict = field(default_factory=dict)
    subscription: dict = field(default_factory=dict)
    # What happens just before the renewal of 1 July, on 2 July, and at `ends`.
    before_renewal: Callable = _nothing
    after_renewal: Callable = _nothing
    leave: Callable = _nothing
    ends: str = "2027-07-04T12:00"
    # The state whose twin must pay the same by law 1, because the two differ only in when they pay.
    timing_of: str | None = None
    # A trial has no invoice to delay.
    possible_in_trial: bool = False


def _decline(twin):
    twin.card_declines()


def _accept(twin):
    twin.card_works()


def _add_a_seat(twin):
    twin.set_seats(twin.deal.seats + 1, way=twin.api_way)


def _add_an_unpaid_seat(twin):
    twin.card_declines()
    _add_a_seat(twin)


def _approve(twin):
    twin.shop.patch("", {"reviewAbove": None})
    if twin.read()["awaitingReview"]:
        twin.do("approve")


def _pay_by_card_from_now(twin):
    twin.pay_transfers()
    twin.shop.send("PATCH", twin.path, {"collection": "CARD"})


def _has_invoice(**fields):
    return lambda twin: twin.row.invoices.filter(**fields).exists()


def _is_waiting(twin):
    return twin.usage["closingPeriod"] is not None


STATES = {
    "running": State(lambda twin: twin.status in ("ACTIVE", "TRIALING"), possible_in_trial=True),
    "scheduled": State(
        lambda twin: twin.row.next_product_id or twin.row.cover_fields,
        after_renewal=lambda twin: twin.schedule_seats(twin.deal.seats + 1),
    ),
    "changed": State(_has_invoice(kind__endswith="_CHANGE", status="PAID"), after_renewal=_add_a_seat),
    "change-unpaid": State(
        _has_invoice(kind__endswith="_CHANGE", status="OPEN"),
        after_renewal=_add_an_unpaid_seat,
        leave=_accept,
        timing_of="changed",
    ),
    "threshold": State(
        lambda twin: not twin.deal.reports or _has_invoice(kind="THRESHOLD")(twin),
        subscription={"thresholdAmount": 100},
        # Otherwise an advance on August would count in the cost.
        leave=lambda twin: twin.shop.send("PATCH", twin.path, {"thresholdAmount": None}),
        ends="2027-07-31T12:00",
        timing_of="running",
        possible_in_trial=True,
    ),
    "grace": State(_is_waiting, store={"graceHours": 168}, timing_of="running"),
    "grace-then-declined": State(
        _is_waiting,
        store={"graceHours": 168},
        # Nothing is reported between the decline and the retry, so this setting must make no difference.
        subscription={"holdsFailedPeriod": True},
        before_renewal=_decline,
        leave=_accept,
        ends="2027-07-08T12:00",
        timing_of="running",
    ),
    "review": State(
        lambda twin: twin.read()["awaitingReview"],
        store={"reviewAbove": 1},
        leave=_approve,
        timing_of="running",
    ),
    "past-due": State(
        lambda twin: twin.status == "PAST_DUE", before_renewal=_decline, leave=_accept, timing_of="running"
    ),
    "transfer-overdue": State(
        _has_invoice(status="OPEN", pay_by__lt="2027-07-03T00:00Z"),
        subscription={"collection": "TRANSFER", "daysToPay": 1},
        before_renewal=lambda twin: twin.pay_transfers(),
        leave=_pay_by_card_from_now,
        timing_of="running",
    ),
    "ending": State(
        lambda twin: twin.read()["endsAt"],
        after_renewal=lambda twin: twin.do("cancel"),
        possible_in_trial=True,
    ),
}
