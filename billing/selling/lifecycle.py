"""What a store can do to a subscription. Each action owns its transaction."""

from datetime import datetime, timedelta
from functools import partial
from typing import Any

from django.db import transaction

from billing.invoicing.coupon_uses import redeem_for
from billing.invoicing.invoices import UNPAID, PaymentInFlight, in_flight, void_invoice
from billing.invoicing.numbering import lock_numbering
from billing.invoicing.plans import undo_change, undo_deadline
from billing.invoicing.proration import cut_short
from billing.invoicing.quotes import live_invoice
from billing.invoicing.signup import Signup, add_subscription
from billing.models import Invoice
from billing.notices.announcements import announce
from billing.notices.statement import day
from billing.payments.cancellation import (
    end_subscription,
    stop_dunning,
    void_for_cancellation,
    write_off_what_is_carried,
)
from billing.payments.surplus import lower_to_usage_so_far
from billing.renewals.renewal import (
    bill_ended_periods,
    close_period,
    end_grace,
    prepare_to_close,
    refuse_under_review,
    start_and_collect,
)
from billing.renewals.work import run_due
from billing.selling.negotiation import check_threshold, negotiate_fee
from billing.selling.trials import move_trial_end
from catalog.foundation.changes import apply_changes
from catalog.foundation.refusals import Invalid, WrongState
from catalog.foundation.times import whole_second
from subscriptions.locking import lock_subscription
from subscriptions.models import Customer, Period, Subscription
from subscriptions.states import ACCEPTS_USAGE, Status, move, note, require, save_subscription
from subscriptions.terms import Cause, date_subscription
from subscriptions.webhooks.models import EventType
from usage.attribution import take_up_events
from usage.limits import watch_again
from usage.periods import keep_reported

RUNNING = ACCEPTS_USAGE | {Status.PAUSED}
# A long backlog of past periods is left to the workers, so that the request still answers soon.
MOST_STEPS_IN_A_REQUEST = 40
CLOCK_SKEW = timedelta(minutes=1)


def catch_up(subscription: Subscription, now: datetime) -> None:
    """Once this transaction commits, runs whatever it has made due."""
    transaction.on_commit(
        partial(run_due, subscription.store_id, now, only=subscription, most=MOST_STEPS_IN_A_REQUEST)
    )


@transaction.atomic
def subscribe(
    customer: Customer, signup: Signup, now: datetime, coupon_code: str | None = None
) -> Subscription:
    """Starts it now, unless its start is in the future or it belongs to an order that is not completed."""
    subscription = add_subscription(customer, signup, now)
    check_threshold(subscription.threshold_amount, subscription.currency)
    if coupon_code:
        subscription.coupon = redeem_for(subscription, coupon_code, now)
        save_subscription(subscription, now)
    if not subscription.order_id and subscription.started_at <= now + CLOCK_SKEW:
        start_and_collect(subscription, now)
        if subscription.due_at and subscription.due_at <= now:
            catch_up(subscription, now)
    return subscription


def undo_unpaid_change(subscription: Subscription, now: datetime) -> Invoice | None:
    """Returns its invoice if that has to wait for a payment in flight."""
    invoice = subscription.invoices.filter(kind__in=Invoice.CHANGES, status__in=UNPAID).order_by("pk").last()
    if invoice is None or not undo_deadline(subscription, invoice):
        return None
    if in_flight(invoice):
        return invoice
    lock_numbering(subscription.store_id)
    void_invoice(subscription, invoice, now)
    undo_change(subscription, invoice, now)
    return None


@transaction.atomic
def cancel_now(
    subscription: Subscription, now: datetime, unpaid: Invoice.Status = Invoice.Status.OPEN
) -> None:
    """Periods that have ended are billed, and the running one is forgone.

    A held period's invoice is voided, and so is an unpaid change's.
    Other open ones become `unpaid`: OPEN, VOID or UNCOLLECTIBLE.
    """
    subscription = lock_subscription(subscription.pk)
    require(subscription, RUNNING | {Status.PENDING}, "cancel")
    held = live_invoice(subscription.period) if subscription.period.state == Period.State.HELD else None
    doomed = [held, undo_unpaid_change(subscription, now)]
    # A parked subscription cannot be billed, and must still be able to end.
    cause = Cause.END if subscription.parked_reason else Cause.CANCEL
    if subscription.has_started and not subscription.parked_reason:
        bill_ended_periods(subscription, now)
    stop_dunning(subscription)
    for invoice in subscription.invoices.filter(status=Invoice.Status.OPEN).order_by("pk"):
        if invoice not in doomed and unpaid != Invoice.Status.VOID:
            invoice.status = unpaid
            if unpaid != Invoice.Status.OPEN:
                Invoice.objects.filter(pk=invoice.pk).update(collect_at=None, given_up_at=now)
        elif in_flight(invoice):
            invoice.void_unless_paid = True
        else:
            void_for_cancellation(subscription, invoice, now)
        invoice.save(update_fields=["status", "void_unless_paid"])
    if subscription.status == Status.CANCELLED:  # Its final invoice needed no card, and has ended it.
        write_off_what_is_carried(subscription, now)
    else:
        end_subscription(subscription, "the store cancelled it", now, cause)
        lower_to_usage_so_far(subscription, now)


def scheduled_end(subscription: Subscription, now: datetime) -> datetime:
    period = subscription.period
    if subscription.status == Status.PAUSED or (period.state == Period.State.OPEN and now < period.end):
        return subscription.term_end
    # That period is over, billed or not, so the customer is already in the next.
    return subscription.term_ahead.around(max(now, period.end))[1]


@transaction.atomic
def cancel_at_period_end(subscription: Subscription, now: datetime) -> None:
    subscription = lock_subscription(subscription.pk)
    require(subscription, RUNNING | {Status.PENDING}, "cancel")
    if subscription.status == Status.PENDING:
        end_subscription(subscription, "it was cancelled before it started", now)
        return
    end = scheduled_end(subscription, now)
    if subscription.ends_at and subscription.ends_at <= end:
        return
    subscription.ends_at = end
    save_subscription(subscription, now)
    date_subscription(subscription, now)
    note(subscription, now, f"Set to end on {day(end, subscription.timezone)}")
    announce(EventType.SUBSCRIPTION_UPDATED, subscription, now)
    catch_up(subscription, now)


@transaction.atomic
def reactivate(subscription: Subscription, now: datetime) -> None:
    subscription = lock_subscription(subscription.pk)
    require(subscription, RUNNING, "reactivate")
    if not (subscription.ends_early and subscription.ends_at and now < subscription.ends_at):
        raise WrongState(
            "only a subscription that is set to end early, and has not reached that end, can be reactivated"
        )
    subscription.ends_at = subscription.term_ends_at
    save_subscription(subscription, now)
    date_subscription(subscription, now)
    take_up_events(subscription)
    note(subscription, now, "Set to go on renewing")
    announce(EventType.SUBSCRIPTION_UPDATED, subscription, now)


def pause(subscription: Subscription, now: datetime) -> None:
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
    require(subscription, {Status.ACTIVE}, "pause")
    refuse_under_review(subscription)
    if subscription.attempts.filter(check_at__isnull=False, invoice__isnull=False).exists():
        raise PaymentInFlight
    if subscription.period.end <= now:
        raise WrongState("its period has ended and is about to be renewed; try again once it has been")
    move(subscription, Status.PAUSED)
    subscription.paused_at = now
    save_subscription(subscription, now)
    date_subscription(subscription, now, Cause.PAUSE)
    note(subscription, now, "Paused")
    announce(EventType.SUBSCRIPTION_PAUSED, subscription, now)


@transaction.atomic
def resume(subscription: Subscription, now: datetime, *, new_period: bool = False) -> None:
    """With `new_period`, a period that has not ended is cut short and billed too."""
    subscription = lock_subscription(subscription.pk)
    require(subscription, {Status.PAUSED}, "resume")
    move(subscription, Status.ACTIVE)
    subscription.paused_at = None
    period, at, goes_on = subscription.period, whole_second(now), not subscription.in_final_period
    restarts = new_period and goes_on and period.start < at < period.end
    if restarts:
        prepare_to_close(subscription, now)
        cut_short(period, at).save()
        keep_reported(subscription)
    if goes_on and (restarts or now > period.end):
        subscription.anchor = at
        subscription.ends_at, subscription.term_ends_at = (
            end and subscription.cycle.around(end)[1]
            for end in (subscription.ends_at, subscription.term_ends_at)
        )
    save_subscription(subscription, now)
    date_subscription(subscription, now, Cause.RESTART if restarts else Cause.RESUME)
    note(subscription, now, "Resumed")
    announce(EventType.SUBSCRIPTION_RESUMED, subscription, now)
    catch_up(subscription, now)


@transaction.atomic
def approve(subscription: Subscription, now: datetime) -> None:
    """Issues the renewal that awaits review, or that still waits for stragglers."""
    subscription = lock_subscription(subscription.pk)
    if not subscription.invoice_waits(now):
        raise WrongState("this subscription has no renewal that awaits review")
    note(subscription, now, "Its renewal was approved")
    close_period(subscription, now, by=Period.IssuedBy.APPROVAL)
    catch_up(subscription, now)


@transaction.atomic
def unpark(subscription: Subscription, now: datetime) -> None:
    subscription = lock_subscription(subscription.pk)
    if not subscription.parked_reason:
        raise WrongState("this subscription is not parked")
    subscription.parked_reason = ""
    save_subscription(subscription, now)
    note(subscription, now, "No longer parked")
    catch_up(subscription, now)


def _change_coupon(subscription: Subscription, code: str | None, remove: bool, now: datetime) -> bool:
    """The code that it already holds is no change, and takes no further use."""
    held = subscription.coupon
    if code and not (held and held.code.upper() == code.upper()):
        subscription.coupon = redeem_for(subscription, code, now)
    elif remove and held and not code:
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
    """Changes apply from the next invoice."""
    subscription = lock_subscription(subscription.pk)
    require(subscription, RUNNING | {Status.PENDING}, "change")
    if changes.get("commitment", 0) < 0:
        raise Invalid("must not be negative", "commitment")
    if trial_end and whole_second(trial_end) != subscription.trial_end:
        move_trial_end(subscription, trial_end, now)
        catch_up(subscription, now)
    check_threshold(changes.get("threshold_amount"), subscription.currency)
    changed = {"coupon"} if _change_coupon(subscription, coupon_code, remove_coupon, now) else set()
    if amount is not None and negotiate_fee(subscription, amount):
        changed.add("base fee")
    if changed := apply_changes(subscription, changes) | changed:
        save_subscription(subscription, now)
        date_subscription(subscription, now)
        if "threshold_amount" in changed:
            watch_again(subscription, now)
        note(subscription, now, f"Changed: {', '.join(sorted(changed)).replace('_', ' ')}")
        announce(EventType.SUBSCRIPTION_UPDATED, subscription, now)
