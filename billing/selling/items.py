"""Adding, removing and resizing a live subscription's items."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from enum import StrEnum

from django.db import transaction
from msgspec.structs import replace

from billing.bill import add_up
from billing.invoicing.covers import Prorating
from billing.invoicing.credit_notes import complete_repayment
from billing.invoicing.invoices import UNPAID, issue_invoice
from billing.invoicing.lines import cover_line
from billing.invoicing.numbering import lock_numbering
from billing.invoicing.plans import undo_deadline
from billing.invoicing.quotes import terms_for
from billing.invoicing.signup import MOST_ITEMS, check_item, check_meter_names, price_item
from billing.models import Invoice
from billing.notices.announcements import announce
from billing.payments.collection import collect
from billing.renewals.renewal import end_grace, refuse_under_review
from billing.selling.lifecycle import catch_up
from catalog.foundation.refusals import Invalid, WrongState
from catalog.foundation.times import whole_second
from catalog.models import Price
from subscriptions.covers import Cover
from subscriptions.locking import lock_subscription, with_relations
from subscriptions.models import Item, Period, Subscription
from subscriptions.states import Status, note, require, save_subscription
from subscriptions.terms import Cause, date_subscription
from subscriptions.webhooks.models import EventType
from usage.attribution import take_up_events
from usage.limits import watch_again
from usage.models import Segment, Total

MOST_COVERS = 1000


class Proration(StrEnum):
    IMMEDIATELY = "IMMEDIATELY"
    AT_RENEWAL = "AT_RENEWAL"
    NONE = "NONE"


CAUSES = {
    Proration.IMMEDIATELY: Cause.ITEMS_NOW,
    Proration.AT_RENEWAL: Cause.ITEMS_LATER,
    Proration.NONE: Cause.ITEMS,
}


@dataclass(frozen=True)
class Edit:
    """With no item, it adds one. What is None stays as it is."""

    item_id: str | None = None
    price: Price | None = None
    quantity: int | None = None
    deleted: bool = False


@dataclass(frozen=True)
class Changed:
    invoice: Invoice | None = None
    # At listed prices: what is charged for the rest of the term, now or at the renewal, and what is credited.
    charged: int = 0
    credited: int = 0
    waiting_lines: int = 0


def _check_state(subscription: Subscription, now: datetime) -> None:
    require(subscription, {Status.ACTIVE, Status.TRIALING}, "change the items of")
    refuse_under_review(subscription)
    if subscription.period.state != Period.State.OPEN or subscription.period.end <= now:
        raise WrongState("its period is being renewed; try again once it has been")
    if subscription.next_offer:
        raise WrongState("it has a change of plan scheduled; withdraw that first")
    for invoice in subscription.invoices.filter(kind__in=Invoice.CHANGES, status__in=UNPAID):
        if undo_deadline(subscription, invoice):
            raise WrongState(f"invoice {invoice} for its change of plan must be paid first")
    if len(subscription.cover_fields) > MOST_COVERS:
        raise WrongState(f"its items can change at most {MOST_COVERS:,} times a term")


def _new_item(subscription: Subscription, price: Price, quantity: int, now: datetime) -> Item:
    check_item(price, quantity)
    if any(
        getattr(price, name) != getattr(subscription, name)
        for name in ("currency", "interval", "interval_count")
    ):
        raise Invalid("must all have the subscription's currency and billing interval", "items")
    if price.product.tax_inclusive != subscription.tax_inclusive:
        raise Invalid("must all include tax, or all be before tax", "items")
    item = price_item(subscription, price, quantity, now)
    item.since = subscription.period.start
    return item


def _apply(subscription: Subscription, edit: Edit, now: datetime) -> None:
    if edit.item_id is None:
        if edit.price is None or edit.deleted:
            raise Invalid("must each name an item, or a price to add", "items")
        _new_item(subscription, edit.price, edit.quantity or 1, now).save()
        return
    if (item := subscription.items.filter(public_id=edit.item_id).first()) is None:
        raise Invalid(f"name '{edit.item_id}', which is not an item of this subscription", "items")
    replaced = edit.price and edit.price.pk != item.price_id
    if item.price_id is None and (edit.deleted or replaced):
        raise Invalid("cannot remove or replace the product's base fee; change the plan instead", "items")
    if edit.deleted:
        item.delete()
    elif edit.price and replaced:
        new = _new_item(
            subscription, edit.price, edit.quantity or (1 if edit.price.meter_id else item.quantity), now
        )
        new.pk, new.public_id = item.pk, item.public_id
        new.save(force_update=True)
    elif edit.quantity is not None:
        if item.tariff is None and edit.quantity != 1:
            raise Invalid(f"must leave the metered item '{item.public_id}' the quantity 1", "items")
        item.quantity = edit.quantity
        item.save()


def _items(subscription: Subscription) -> dict[int | None, Item]:
    items = list(subscription.items.select_related("price"))
    if not 1 <= len(items) <= MOST_ITEMS + any(item.price_id is None for item in items):
        raise Invalid(f"must leave it 1 to {MOST_ITEMS} prices; to end it, cancel it", "items")
    if len(by_price := {item.price_id: item for item in items}) < len(items):
        raise Invalid("must not give it a price twice; change that item's quantity instead", "items")
    return by_price


def _check_handed_over(subscription: Subscription, price: Price, billing: Sequence[Price]) -> None:
    """Refuses to leave unbilled what the price has taken in this period."""
    running = Segment.objects.waiting().filter(
        subscription=subscription, starts_at__lt=subscription.period.end
    )
    totals = Total.objects.filter(segment__in=running, meter=price.meter_id)
    others = [other for other in billing if other.meter_id == price.meter_id]
    for dimension in totals.values_list("dimension", flat=True).distinct():
        if price.takes(dimension) and not any(other.takes(dimension) for other in others):
            raise WrongState(
                f"the added prices take only some of the events that {price.public_id} bills in this period; "
                "add prices for all of them, or make the change in the next period"
            )


def _follow_meters(subscription: Subscription, before: Sequence[Price], after: Sequence[Price]) -> None:
    """A removed price still bills the running period, unless an added one could bill any of its events."""
    period, removed = subscription.period, [price for price in before if price not in after]
    ahead = Segment.objects.waiting().filter(subscription=subscription, starts_at__gte=period.end)
    unpriced = {price.meter_id for price in removed} - {price.meter_id for price in after}
    if Total.objects.filter(segment__in=ahead, meter__in=unpriced).exists():
        raise WrongState(
            "a meter to be removed has events for the next period; remove it once that has begun"
        )
    subscription.former_meter_ids = sorted({*subscription.former_meter_ids, *filter(None, unpriced)})
    added = [price for price in after if price not in before]
    left = [*Price.objects.filter(pk__in=period.prices_left), *removed]
    replaced = [price for price in left if any(price.overlaps(new) for new in added)]
    left = [price for price in left if price not in replaced]
    for price in replaced:
        _check_handed_over(subscription, price, [*after, *left])
    period.prices_left = sorted(price.pk for price in left)
    period.save(update_fields=["prices_left"])


def _sizes(items: dict[int | None, Item]) -> list[object]:
    return [(item.price_id, item.quantity, item.tariff) for item in items.values()]


def _metered(items: dict[int | None, Item]) -> list[Price]:
    return [item.price for item in items.values() if item.price and item.tariff is None]


def _invoice(subscription: Subscription, covers: list[Cover], now: datetime) -> Invoice:
    """As with a change of plan, a fixed amount does not come off again."""
    terms = terms_for(subscription)
    terms = terms if terms.discount and terms.discount.percent else replace(terms, discount=None)
    bill = add_up([cover_line(cover, subscription.currency) for cover in covers], terms)
    return issue_invoice(subscription, subscription.period, Invoice.Kind.ITEM_CHANGE, bill, now)


def _prorate(
    prorating: Prorating,
    before: dict[int | None, Item],
    after: dict[int | None, Item],
    how: Proration,
    now: datetime,
) -> Changed:
    subscription, waiting = prorating.subscription, how == Proration.AT_RENEWAL
    added: list[Cover] = []
    for price_id, item in (before | after).items():
        old, new = (items[price_id].amount if price_id in items else 0 for items in (before, after))
        if old != new:
            prorating.remember(price_id, old)
        if how != Proration.NONE and new < old:
            prorating.take(price_id, old, new)
        elif how != Proration.NONE and new > old:
            what = (
                f"from {before[price_id].quantity:,} to {item.quantity:,}" if price_id in before else "added"
            )
            added += filter(
                None, [prorating.add(price_id, old, new, f"{item.description}, {what}", waiting=waiting)]
            )
    subscription.covers, credited = prorating.covers, 0
    for repayment in prorating.repayments():
        lock_numbering(subscription.store_id)
        repayment.save()
        complete_repayment(repayment, now)
        credited += sum(repayment.invoice.terms.listed(share.net, share.tax) for share in repayment.shares)
    charged = sum(cover_line(cover, subscription.currency).amount for cover in added)
    invoice = _invoice(subscription, added, now) if added and not waiting else None
    return Changed(invoice, charged, credited, len(added) * waiting)


def change_items(subscription: Subscription, edits: Sequence[Edit], how: Proration, now: datetime) -> Changed:
    """The change stands whether or not its invoice is paid."""
    subscription = with_relations().get(pk=subscription.pk)
    if subscription.status in (Status.ACTIVE, Status.TRIALING):
        end_grace(subscription, now)
    return change_items_now(subscription, edits, how, now)


@transaction.atomic
def change_items_now(
    subscription: Subscription, edits: Sequence[Edit], how: Proration, now: datetime
) -> Changed:
    """Refuses one whose renewal waits for stragglers."""
    subscription = lock_subscription(subscription.pk)
    _check_state(subscription, now)
    before = _items(subscription)
    for edit in edits:
        _apply(subscription, edit, now)
    after = _items(subscription)
    if _sizes(before) == _sizes(after):
        return Changed()
    if {*before, *after} == {None}:
        raise Invalid("hold only the product's base fee, whose seats a change of plan sets", "items")
    check_meter_names(subscription)
    _follow_meters(subscription, _metered(before), _metered(after))
    step, changed = date_subscription(subscription, now, CAUSES[how]), Changed()
    if not subscription.period.is_trial:
        at = max(whole_second(now), subscription.period.start)
        changed = _prorate(Prorating(subscription, at, step), before, after, how, now)
    save_subscription(subscription, now)
    take_up_events(subscription)
    watch_again(subscription, now)
    note(
        subscription,
        now,
        f"Items changed to: {', '.join(f'{item} × {item.quantity:,}' for item in after.values())}",
    )
    announce(EventType.SUBSCRIPTION_UPDATED, subscription, now, changed.invoice)
    if changed.invoice:
        collect(subscription, changed.invoice, now)
    catch_up(subscription, now)
    return changed
