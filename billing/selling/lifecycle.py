"""The actions that a store can take on a subscription: create, cancel, pause, resume, approve and update.

Each action opens its own transaction.
"""

from datetime import datetime, timedelta
from functools import partial
from typing import Any

from django.db import transaction

from billing.invoicing.coupon_uses import redeem_for_subscription
from billing.invoicing.invoices import UNPAID_STATUSES, PaymentInFlight, has_payment_in_flight, void_invoice
from billing.invoicing.numbering import lock_numbering
from billing.invoicing.plan_switching import undo_change, undo_deadline
from billing.invoicing.proration import cut_short
from billing.invoicing.quotes import live_usage_invoice
from billing.invoicing.signup import Signup, create_pending_subscription
from billing.models import Invoice
from billing.notices.statement import format_day
from billing.notices.webhooks import publish_webhook
from billing.payments.cancellation import (
    end_subscription,
    stop_dunning,
    void_for_cancellation,
    write_off_carried_balance,
)
from billing.payments.threshold_surplus import lower_thresholds_to_usage
from billing.renewals.due_work import run_due
from billing.renewals.renewal import (
    bill_ended_periods,
    close_period,
    end_grace,
    prepare_to_close,
    refuse_if_awaiting_review,
    start_and_collect,
)
from billing.selling.negotiated_terms import check_threshold, negotiate_fee
from billing.selling.trials import move_trial_end
from catalog.foundation.changes import apply_changes
from catalog.foundation.formats.times import whole_second
from catalog.foundation.refusals import Invalid, WrongState
from subscriptions.dated_terms import Cause, record_subscription_terms
from subscriptions.locking import lock_subscription
from subscriptions.models import Customer, Period, Subscription
from subscriptions.states import (
    ACCEPTS_USAGE,
    Status,
    add_to_timeline,
    change_status,
    require_status,
    save_subscription,
)
from subscriptions.webhooks.models import EventType
from usage.attribution import attribute_events_to_subscription
from usage.limits import recheck_limits
from usage.periods import keep_usage_in_current_period

# The statuses of a subscription that has started and has not ended.
RUNNING_STATUSES = ACCEPTS_USAGE | {Status.PAUSED}
# A long backlog of past periods is left to the workers, so that the request still answers soon.
MAX_JOBS_PER_REQUEST = 40
# A start at most this far in the future counts as now, since the caller's clock may be ahead of ours.
CLOCK_SKEW = timedelta(minutes=1)


def run_due_work_on_commit(subscription: Subscription, now: datetime) -> None:
    """Runs the subscription's due work, such as a renewal or a retry, once this transaction has committed."""
    transaction.on_commit(
        partial(run_due, subscription.store_id, now, only=subscription, most=MAX_JOBS_PER_REQUEST)
    )


@transaction.atomic
def subscribe(
    customer: Customer, signup: Signup, now: datetime, coupon_code: str | None = None
) -> Subscription:
    """Creates a subscription, starts it and collects its first invoice.

    It stays PENDING instead if its start is in the future, or if it belongs to an order, which starts it when
    the order is completed.
    """
    subscription = create_pending_subscription(customer, signup, now)
    check_threshold(subscription.threshold_amount, subscription.currency)
    if coupon_code:
        subscription.coupon = redeem_for_subscription(subscription, coupon_code, now)
        save_subscription(subscription, now)
    if not subscription.order_id and subscription.started_at <= now + CLOCK_SKEW:
        start_and_collect(subscription, now)
        if subscription.due_at and subscription.due_at <= now:
            run_due_work_on_commit(subscription, now)
    return subscription


def undo_unpaid_change(subscription: Subscription, now: datetime) -> Invoice | None:
    """Undoes the latest change of plan or seats and voids its invoice, if it is unpaid and can be undone.

    If that invoice's payment is in flight, changes nothing and returns the invoice. Otherwise returns None.
    """
    invoice = (
        subscription.invoices.filter(kind__in=Invoice.PLAN_CHANGE_KINDS, status__in=UNPAID_STATUSES)
        .order_by("pk")
        .last()
    )
    if invoice is None or not undo_deadline(subscription, invoice):
        return None
    if has_payment_in_flight(invoice):
        return invoice
    lock_numbering(subscription.store_id)
    void_invoice(subscription, invoice, now)
    undo_change(subscription, invoice, now)
    return None


@transaction.atomic
def cancel_now(
    subscription: Subscription, now: datetime, unpaid: Invoice.Status = Invoice.Status.OPEN
) -> None:
    """Cancels a subscription immediately, and writes off the current period's usage.

    Periods that have already ended are billed first. The invoice of a period awaiting payment is voided, and
    so is that of an unpaid change. Other open invoices get the status `unpaid`: OPEN, VOID or UNCOLLECTIBLE.
    An invoice to be voided while its payment is in flight is voided only if that payment fails.
    """
    subscription = lock_subscription(subscription.pk)
    require_status(subscription, RUNNING_STATUSES | {Status.PENDING}, "cancel")
    awaiting_payment = (
        live_usage_invoice(subscription.period) if subscription.period.state == Period.State.HELD else None
    )
    to_void = [awaiting_payment, undo_unpaid_change(subscription, now)]
    # A parked subscription cannot be billed, but it must still be possible to end it.
    cause = Cause.END if subscription.parked_reason else Cause.CANCEL
    if subscription.has_started and not subscription.parked_reason:
        bill_ended_periods(subscription, now)
    stop_dunning(subscription)
    for invoice in subscription.invoices.filter(status=Invoice.Status.OPEN).order_by("pk"):
        if invoice not in to_void and unpaid != Invoice.Status.VOID:
            invoice.status = unpaid
            if unpaid != Invoice.Status.OPEN:
                Invoice.objects.filter(pk=invoice.pk).update(collect_at=None, given_up_at=now)
        elif has_payment_in_flight(invoice):
            invoice.void_unless_paid = True
        else:
            void_for_cancellation(subscription, invoice, now)
        invoice.save(update_fields=["status", "void_unless_paid"])
    if subscription.status == Status.CANCELLED:
        # The final invoice needed no card payment, so collecting it has already ended the subscription.
        write_off_carried_balance(subscription, now)
    else:
        end_subscription(subscription, "the store cancelled it", now, cause)
        lower_thresholds_to_usage(subscription, now)


def cancellation_takes_effect_at(subscription: Subscription, now: datetime) -> datetime:
    """Returns when the subscription would end if it were cancelled "at period end" now.

    That is the end of the term that the customer is in, since the fee pays for the whole term.
    """
    period = subscription.period
    if subscription.status == Status.PAUSED or (period.state == Period.State.OPEN and now < period.end):
        return subscription.term_end
    # The current period is over, whether or not it has been billed, so the customer is already in a later
    # one.
    return subscription.term_ahead.bounds_at(max(now, period.end))[1]


@transaction.atomic
def cancel_at_period_end(subscription: Subscription, now: datetime) -> None:
    """Sets a subscription to end with its term, unless it ends sooner. A pending one ends at once."""
    subscription = lock_subscription(subscription.pk)
    require_status(subscription, RUNNING_STATUSES | {Status.PENDING}, "cancel")
    if subscription.status == Status.PENDING:
        end_subscription(subscription, "it was cancelled before it started", now)
        return
    end = cancellation_takes_effect_at(subscription, now)
    if subscription.ends_at and subscription.ends_at <= end:
        return
    subscription.ends_at = end
    save_subscription(subscription, now)
    record_subscription_terms(subscription, now)
    add_to_timeline(subscription, now, f"Set to end on {format_day(end, subscription.timezone)}")
    publish_webhook(EventType.SUBSCRIPTION_UPDATED, subscription, now)
    run_due_work_on_commit(subscription, now)


@transaction.atomic
def reactivate(subscription: Subscription, now: datetime) -> None:
    """Withdraws a cancellation that has not taken effect. Any end that was agreed at signup applies again."""
    subscription = lock_subscription(subscription.pk)
    require_status(subscription, RUNNING_STATUSES, "reactivate")
    if not (subscription.ends_early and subscription.ends_at and now < subscription.ends_at):
        raise WrongState(
            "only a subscription that is set to end early, and has not reached that end, can be reactivated"
        )
    subscription.ends_at = subscription.term_ends_at
    save_subscription(subscription, now)
    record_subscription_terms(subscription, now)
    attribute_events_to_subscription(subscription)
    add_to_timeline(subscription, now, "Set to go on renewing")
    publish_webhook(EventType.SUBSCRIPTION_UPDATED, subscription, now)


def pause(subscription: Subscription, now: datetime) -> None:
    """Pauses an active subscription, which then takes no events and does not renew.

    A renewal that is waiting for late events is issued first.
    """
    if subscription.usage_monthly:
        raise WrongState(
            "its fee is paid for a whole term, whose months cannot be stopped; set a cap instead"
        )
    if subscription.status == Status.ACTIVE:
        end_grace(subscription, now)
    _pause(subscription, now)


@transaction.atomic
def _pause(subscription: Subscription, now: datetime) -> None:
    subscription = lock_subscription(subscription.pk)
    require_status(subscription, {Status.ACTIVE}, "pause")
    refuse_if_awaiting_review(subscription)
    if subscription.attempts.filter(check_at__isnull=False, invoice__isnull=False).exists():
        raise PaymentInFlight
    if subscription.period.end <= now:
        raise WrongState("its period has ended and is about to be renewed; try again once it has been")
    change_status(subscription, Status.PAUSED)
    subscription.paused_at = now
    save_subscription(subscription, now)
    record_subscription_terms(subscription, now, Cause.PAUSE)
    add_to_timeline(subscription, now, "Paused")
    publish_webhook(EventType.SUBSCRIPTION_PAUSED, subscription, now)


@transaction.atomic
def resume(subscription: Subscription, now: datetime, *, new_period: bool = False) -> None:
    """Resumes a paused subscription.

    If its period ended during the pause, that period is billed and the billing cycle restarts now. With
    `new_period`, a period that has not ended is cut short and billed in the same way. A subscription in its
    final period never restarts its cycle.
    """
    subscription = lock_subscription(subscription.pk)
    require_status(subscription, {Status.PAUSED}, "resume")
    change_status(subscription, Status.ACTIVE)
    subscription.paused_at = None
    period, at = subscription.period, whole_second(now)
    will_renew = not subscription.in_final_period
    restarts = new_period and will_renew and period.start < at < period.end
    if restarts:
        prepare_to_close(subscription, now)
        cut_short(period, at).save()
        keep_usage_in_current_period(subscription)
    if will_renew and (restarts or now > period.end):
        subscription.anchor = at
        # A scheduled end moves to the end of the new cycle's period that it falls in.
        if subscription.ends_at:
            subscription.ends_at = subscription.cycle.bounds_at(subscription.ends_at)[1]
        if subscription.term_ends_at:
            subscription.term_ends_at = subscription.cycle.bounds_at(subscription.term_ends_at)[1]
    save_subscription(subscription, now)
    record_subscription_terms(subscription, now, Cause.RESTART if restarts else Cause.RESUME)
    add_to_timeline(subscription, now, "Resumed")
    publish_webhook(EventType.SUBSCRIPTION_RESUMED, subscription, now)
    run_due_work_on_commit(subscription, now)


@transaction.atomic
def approve_renewal(subscription: Subscription, now: datetime) -> None:
    """Issues a renewal that is awaiting review, or that is still waiting for late events."""
    subscription = lock_subscription(subscription.pk)
    if not subscription.renewal_is_waiting(now):
        raise WrongState("this subscription has no renewal that awaits review")
    add_to_timeline(subscription, now, "Its renewal was approved")
    close_period(subscription, now, by=Period.IssuedBy.APPROVAL)
    run_due_work_on_commit(subscription, now)


@transaction.atomic
def unpark(subscription: Subscription, now: datetime) -> None:
    """Lets billing continue for a subscription that was parked after an error."""
    subscription = lock_subscription(subscription.pk)
    if not subscription.parked_reason:
        raise WrongState("this subscription is not parked")
    subscription.parked_reason = ""
    save_subscription(subscription, now)
    add_to_timeline(subscription, now, "No longer parked")
    run_due_work_on_commit(subscription, now)


def _change_coupon(subscription: Subscription, code: str | None, remove: bool, now: datetime) -> bool:
    """Sets or removes the subscription's coupon, and returns whether it changed. The caller saves.

    Giving the code that the subscription already has changes nothing, and does not redeem the coupon again.
    """
    current = subscription.coupon
    if code and not (current and current.code.upper() == code.upper()):
        subscription.coupon = redeem_for_subscription(subscription, code, now)
    elif remove and current and not code:
        subscription.coupon = None
    else:
        return False
    subscription.coupon_periods_used = 0
    return True


@transaction.atomic
def update_subscription(
    subscription: Subscription,
    now: datetime,
    coupon_code: str | None = None,
    *,
    remove_coupon: bool = False,
    trial_end: datetime | None = None,
    amount: int | None = None,
    **changes: Any,
) -> None:
    """Changes a subscription's coupon, trial end, base fee or other settings, from its next invoice on.

    `amount` is a negotiated base fee for each seat, which applies from the next term.
    """
    subscription = lock_subscription(subscription.pk)
    require_status(subscription, RUNNING_STATUSES | {Status.PENDING}, "change")
    if changes.get("commitment", 0) < 0:
        raise Invalid("must not be negative", "commitment")
    if trial_end and whole_second(trial_end) != subscription.trial_end:
        move_trial_end(subscription, trial_end, now)
        run_due_work_on_commit(subscription, now)
    check_threshold(changes.get("threshold_amount"), subscription.currency)
    changed: set[str] = set()
    if _change_coupon(subscription, coupon_code, remove_coupon, now):
        changed.add("coupon")
    if amount is not None and negotiate_fee(subscription, amount):
        changed.add("base fee")
    changed |= apply_changes(subscription, changes)
    if changed:
        save_subscription(subscription, now)
        record_subscription_terms(subscription, now)
        if "threshold_amount" in changed:
            recheck_limits(subscription, now)
        add_to_timeline(subscription, now, f"Changed: {', '.join(sorted(changed)).replace('_', ' ')}")
        publish_webhook(EventType.SUBSCRIPTION_UPDATED, subscription, now)
