"""Compares a subscription's stored periods and current state with its timeline."""

from datetime import timedelta
from itertools import pairwise

from billing.verify.foundation.arithmetic import seconds_between
from billing.verify.foundation.findings import Report
from billing.verify.foundation.records import Record
from billing.verify.foundation.timeline_entries import ExpectedPeriod, parse_time
from billing.verify.lifecycle.timeline import Timeline

# A pause ends with the subscription, or with the failure of its final invoice.
STATUSES_THAT_END_A_PAUSE = ("CANCELLED", "PAST_DUE")


def _check_present_terms(subscription: Record, timeline: Timeline, report: Report) -> None:
    """Checks that the subscription's own row, from which the engine bills, matches its latest dated terms."""
    terms, plan = timeline.terms, timeline.terms["plan"]
    items = [
        {"price_id": item.price_id, "quantity": item.quantity, "tariff": item.tariff_fields}
        for item in subscription.items
    ]
    for what, says, should in (
        ("being cancelled", subscription.status == "CANCELLED", timeline.ended),
        (
            "being paused",
            subscription.status == "PAUSED",
            timeline.paused and subscription.status not in STATUSES_THAT_END_A_PAUSE,
        ),
        ("its product", subscription.product_id, plan["product_id"]),
        ("its interval", [subscription.interval, subscription.interval_count], plan["interval"]),
        ("its list of items", items, plan["items"]),
        ("its anchor", subscription.anchor, timeline.anchor),
        (
            "its next product",
            subscription.next_product_id,
            terms["next_plan"] and terms["next_plan"]["product_id"],
        ),
        ("its commitment", subscription.commitment, terms["commitment"]),
        ("its threshold", subscription.threshold_amount, terms.get("threshold_amount")),
        ("its negotiated rates", subscription.own_rates, terms.get("own_rates", {})),
        ("its next base fee", subscription.next_amount, terms.get("next_amount")),
        (
            "following the calendar of",
            subscription.timezone if subscription.calendar else None,
            terms.get("calendar"),
        ),
        ("billing usage monthly", subscription.usage_monthly, plan.get("monthly", False)),
        ("including tax", subscription.tax_inclusive, terms.get("tax_inclusive", False)),
        ("its cap", subscription.spend_cap, terms["spend_cap"]),
        (
            "the lower of its store's and its customer's cap",
            subscription.spend_cap,
            min((cap for cap in terms.get("caps", ()) if cap is not None), default=terms["spend_cap"]),
        ),
        ("its coupon", subscription.coupon, terms["coupon"]),
        ("its end", subscription.ends_at, terms["ends_at"] and parse_time(terms["ends_at"])),
    ):
        report.check(what, says, should)


def _may_be_unopened(timeline: Timeline, expected: ExpectedPeriod) -> bool:
    """Returns whether the latest expected period may rightly have no stored row.

    A period is not opened while the one before it is awaiting payment, and never is if the subscription ends
    in that state.
    """
    previous = timeline.stored.get(expected.number - 1)
    if previous is None or expected is not timeline.latest_period:
        return False
    closing = next((each.closing for each in timeline.parts if each.number == previous.number), None)
    unpaid = any(
        each.status == "OPEN" and each.period_id == previous.id for each in timeline.subscription.invoices
    )
    can_await_payment = closing is None or closing.holds
    return can_await_payment and (timeline.ended or (previous.state == "HELD" and unpaid))


def _check_period(timeline: Timeline, expected: ExpectedPeriod, period: Record, report: Report) -> None:
    """Compares a stored period with the expected one, and checks that an open period is set to renew."""
    subscription = timeline.subscription
    report.check("its start", period.start, expected.start)
    report.check("its end", period.end, expected.end)
    report.check("ending a term", period.ends_term, expected.ends_term)
    report.check("being a trial", period.is_trial, expected.is_trial)
    report.check(
        "its cycle in seconds",
        period.cycle_seconds or seconds_between(period.start, period.end),
        expected.cycle_seconds,
    )
    if expected.closing:
        report.check("being open", period.state == "OPEN", False)
    elif period.rates is not None or (period.state != "OPEN" and not timeline.ended):
        report.add_difference("its invoice", None, "issued, since the period is closed")
    elif not (
        timeline.ended
        or timeline.paused
        or period.review_at
        or (period.has_thresholds and subscription.due_at)
    ):
        history = timeline.history
        latest = expected.end + timedelta(hours=history.settings(history.last_step)["grace_hours"])
        if not (subscription.due_at and subscription.due_at <= latest):
            report.add_difference("the time set for its renewal", subscription.due_at, latest)


def _check_undated_periods(timeline: Timeline, report: Report) -> None:
    """Checks that each period from before the dated terms has an invoice, and does not overlap the next."""
    subscription = timeline.subscription
    for earlier, later in pairwise(subscription.periods):
        if earlier.number < timeline.first_number:
            on_period = report.on_period(subscription, earlier.number, earlier.end)
            if later.start < earlier.end:
                on_period.add_difference("its end", earlier.end, later.start)
            closing = [each for each in subscription.invoices if each.kind in ("RENEWAL", "PLAN_CHANGE")]
            if not any(invoice.period_id == earlier.id for invoice in closing):
                on_period.add_difference("its invoice", None, "issued, since the period is closed")


def check_periods(timeline: Timeline, report: Report) -> None:
    """Checks the subscription's current state, and that it has exactly the expected periods."""
    subscription = timeline.subscription
    _check_present_terms(subscription, timeline, timeline.report)
    _check_undated_periods(timeline, report)
    for expected in timeline.parts:
        on_period = report.on_period(subscription, expected.number, expected.end)
        if period := timeline.stored.get(expected.number):
            _check_period(timeline, expected, period, on_period)
        elif not _may_be_unopened(timeline, expected):
            on_period.add_difference("the period", "missing", (expected.start, expected.end))
    expected_numbers = {expected.number for expected in timeline.parts}
    for period in subscription.periods:
        if period.number >= timeline.first_number and period.number not in expected_numbers:
            report.on_period(subscription, period.number, period.end).add_difference(
                "the period", (period.start, period.end), None
            )
    timeline.report.check("its current period", subscription.current_period_id, subscription.periods[-1].id)
