"""Adds, removes and resizes the items of a running subscription, and prorates the change in their fees."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from enum import StrEnum

from django.db import transaction
from msgspec.structs import replace

from billing.bill import add_up
from billing.invoicing.credit_notes import complete_allocation
from billing.invoicing.invoices import UNPAID_STATUSES, issue_invoice
from billing.invoicing.item_proration import Prorating
from billing.invoicing.lines import cover_line
from billing.invoicing.numbering import lock_numbering
from billing.invoicing.plan_switching import undo_deadline
from billing.invoicing.quotes import bill_settings_for
from billing.invoicing.signup import MAX_ITEMS, check_item, check_meter_names, price_item
from billing.models import Invoice
from billing.notices.webhooks import publish_webhook
from billing.payments.collection import collect
from billing.renewals.renewal import end_grace, refuse_if_awaiting_review
from billing.selling.lifecycle import run_due_work_on_commit
from catalog.foundation.formats.times import whole_second
from catalog.foundation.refusals import Invalid, WrongState
from catalog.models import Price
from subscriptions.dated_terms import Cause, record_subscription_terms
from subscriptions.locking import lock_subscription, subscriptions_with_relations
from subscriptions.models import Item, Period, Subscription
from subscriptions.proration_items import ProrationItem
from subscriptions.states import Status, add_to_timeline, require_status, save_subscription
from subscriptions.webhooks.models import EventType
from usage.attribution import attribute_events_to_subscription
from usage.limits import recheck_limits
from usage.models import Segment, Total

MAX_PRORATION_ITEMS = 1000


class Proration(StrEnum):
    """The way that a change of items is billed for the rest of the term.

    A fee that rises is invoiced now (IMMEDIATELY) or joins the next renewal (AT_RENEWAL). Under both, a fee
    that falls has its unused time credited now. NONE charges and credits nothing.
    """

    IMMEDIATELY = "IMMEDIATELY"
    AT_RENEWAL = "AT_RENEWAL"
    NONE = "NONE"


CAUSE_BY_PRORATION = {
    Proration.IMMEDIATELY: Cause.ITEMS_NOW,
    Proration.AT_RENEWAL: Cause.ITEMS_LATER,
    Proration.NONE: Cause.ITEMS,
}


@dataclass(frozen=True)
class RequestedItemChange:
    """One requested change to a subscription's items.

    Without an `item_id`, it adds an item. Otherwise a field that is None is left unchanged.
    """

    item_id: str | None = None
    price: Price | None = None
    quantity: int | None = None
    deleted: bool = False


@dataclass(frozen=True)
class ItemChangeResult:
    """The amounts that a change of items charged and credited."""

    # The invoice that was issued for the change, if any.
    invoice: Invoice | None = None
    # The charge for the rest of the term, whether now or at the renewal, and the credit for unused time. Both
    # are at listed prices, so they include tax only if the prices do.
    charged: int = 0
    credited: int = 0
    # The number of lines that the change adds to the next renewal.
    waiting_lines: int = 0


def _check_state(subscription: Subscription, now: datetime) -> None:
    """Raises WrongState unless the subscription's items can be changed now."""
    require_status(subscription, {Status.ACTIVE, Status.TRIALING}, "change the items of")
    refuse_if_awaiting_review(subscription)
    if subscription.period.state != Period.State.OPEN or subscription.period.end <= now:
        raise WrongState("its period is being renewed; try again once it has been")
    if subscription.next_offer:
        raise WrongState("it has a change of plan scheduled; withdraw that first")
    for invoice in subscription.invoices.filter(
        kind__in=Invoice.PLAN_CHANGE_KINDS, status__in=UNPAID_STATUSES
    ):
        if undo_deadline(subscription, invoice):
            raise WrongState(f"invoice {invoice} for its change of plan must be paid first")
    if len(subscription.cover_fields) > MAX_PRORATION_ITEMS:
        raise WrongState(f"its items can change at most {MAX_PRORATION_ITEMS:,} times a term")


def _new_item(subscription: Subscription, price: Price, quantity: int, now: datetime) -> Item:
    """Returns an unsaved item, after checking that its price fits the subscription."""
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


def _apply_edit(subscription: Subscription, edit: RequestedItemChange, now: datetime) -> None:
    """Adds, deletes, replaces or resizes one item. A replacement keeps the item's id."""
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
        default_quantity = 1 if edit.price.meter_id else item.quantity
        new = _new_item(subscription, edit.price, edit.quantity or default_quantity, now)
        new.pk, new.public_id = item.pk, item.public_id
        new.save(force_update=True)
    elif edit.quantity is not None:
        if item.tariff is None and edit.quantity != 1:
            raise Invalid(f"must leave the metered item '{item.public_id}' the quantity 1", "items")
        item.quantity = edit.quantity
        item.save()


def _items_by_price(subscription: Subscription) -> dict[int | None, Item]:
    """Returns the subscription's items by price id, where None is the product's base fee.

    Raises Invalid if there are none or too many, or if a price appears twice.
    """
    items = list(subscription.items.select_related("price"))
    has_base_fee = any(item.price_id is None for item in items)
    max_items = MAX_ITEMS + 1 if has_base_fee else MAX_ITEMS
    if not 1 <= len(items) <= max_items:
        raise Invalid(f"must leave it 1 to {MAX_ITEMS} prices; to end it, cancel it", "items")
    by_price = {item.price_id: item for item in items}
    if len(by_price) < len(items):
        raise Invalid("must not give it a price twice; change that item's quantity instead", "items")
    return by_price


def _require_events_still_billed(
    subscription: Subscription, price: Price, remaining_prices: Sequence[Price]
) -> None:
    """Raises WrongState if replacing `price` would leave some of its events in this period unbilled."""
    running = Segment.objects.waiting().filter(
        subscription=subscription, starts_at__lt=subscription.period.end
    )
    totals = Total.objects.filter(segment__in=running, meter=price.meter_id)
    others = [other for other in remaining_prices if other.meter_id == price.meter_id]
    for dimension in totals.values_list("dimension", flat=True).distinct():
        if price.bills_dimension(dimension) and not any(other.bills_dimension(dimension) for other in others):
            raise WrongState(
                f"the added prices take only some of the events that {price.public_id} bills in this period; "
                "add prices for all of them, or make the change in the next period"
            )


def _update_removed_prices(
    subscription: Subscription, before: Sequence[Price], after: Sequence[Price]
) -> None:
    """Records which removed metered prices still bill the current period.

    A removed price still bills the events that it already has. But if an added price could bill any of those
    events, the added price replaces it for the whole period. A meter cannot be removed while it has events
    for the next period.
    """
    period, removed = subscription.period, [price for price in before if price not in after]
    ahead = Segment.objects.waiting().filter(subscription=subscription, starts_at__gte=period.end)
    unpriced = {price.meter_id for price in removed} - {price.meter_id for price in after}
    if Total.objects.filter(segment__in=ahead, meter__in=unpriced).exists():
        raise WrongState(
            "a meter to be removed has events for the next period; remove it once that has begun"
        )
    subscription.former_meter_ids = sorted({*subscription.former_meter_ids, *filter(None, unpriced)})
    added = [price for price in after if price not in before]
    still_billing = [*Price.objects.filter(pk__in=period.prices_left), *removed]
    replaced = [price for price in still_billing if any(price.overlaps(new) for new in added)]
    still_billing = [price for price in still_billing if price not in replaced]
    for price in replaced:
        _require_events_still_billed(subscription, price, [*after, *still_billing])
    period.prices_left = sorted(price.pk for price in still_billing)
    period.save(update_fields=["prices_left"])


def _comparable(items: dict[int | None, Item]) -> list[object]:
    """Returns each item's price, quantity and tariff, which show whether an edit changed anything."""
    return [(item.price_id, item.quantity, item.tariff) for item in items.values()]


def _metered_prices(items: dict[int | None, Item]) -> list[Price]:
    return [item.price for item in items.values() if item.price and item.tariff is None]


def _issue_change_invoice(
    subscription: Subscription, proration_items: list[ProrationItem], now: datetime
) -> Invoice:
    """Issues the invoice for the fees that rose.

    A percentage coupon applies. As with a change of plan, a fixed-amount coupon is not deducted again.
    """
    bill_settings = bill_settings_for(subscription)
    if not (bill_settings.discount and bill_settings.discount.percent):
        bill_settings = replace(bill_settings, discount=None)
    bill = add_up([cover_line(each, subscription.currency) for each in proration_items], bill_settings)
    return issue_invoice(subscription, subscription.period, Invoice.Kind.ITEM_CHANGE, bill, now)


def _prorate(
    prorating: Prorating,
    before: dict[int | None, Item],
    after: dict[int | None, Item],
    how: Proration,
    now: datetime,
) -> ItemChangeResult:
    """Charges for each fee that rose and credits each fee that fell, for the rest of the term.

    Only the difference is prorated. Halfway through a term of 2 seats at 1000, going to 5 seats charges 1500,
    and going to 1 seat credits 500.
    """
    subscription = prorating.subscription
    waiting = how == Proration.AT_RENEWAL
    added: list[ProrationItem] = []
    for price_id, item in (before | after).items():
        old_fee = before[price_id].amount if price_id in before else 0
        new_fee = after[price_id].amount if price_id in after else 0
        if old_fee != new_fee:
            prorating.remember(price_id, old_fee)
        if how == Proration.NONE:
            continue
        if new_fee < old_fee:
            prorating.take(price_id, old_fee, new_fee)
        elif new_fee > old_fee:
            what = (
                f"from {before[price_id].quantity:,} to {item.quantity:,}" if price_id in before else "added"
            )
            proration_item = prorating.add(
                price_id, old_fee, new_fee, f"{item.description}, {what}", waiting=waiting
            )
            if proration_item is not None:
                added.append(proration_item)
    subscription.covers = prorating.covers
    credited = 0
    for allocation in prorating.repayments():
        lock_numbering(subscription.store_id)
        allocation.save()
        complete_allocation(allocation, now)
        credited += sum(
            allocation.invoice.terms.listed_amount(share.net, share.tax) for share in allocation.shares
        )
    charged = sum(cover_line(each, subscription.currency).amount for each in added)
    invoice = _issue_change_invoice(subscription, added, now) if added and not waiting else None
    waiting_lines = len(added) if waiting else 0
    return ItemChangeResult(invoice, charged, credited, waiting_lines)


def change_items(
    subscription: Subscription, edits: Sequence[RequestedItemChange], how: Proration, now: datetime
) -> ItemChangeResult:
    """Changes a subscription's items, after issuing any renewal that is waiting for late events.

    The change stays in force whether or not its invoice is paid.
    """
    subscription = subscriptions_with_relations().get(pk=subscription.pk)
    if subscription.status in (Status.ACTIVE, Status.TRIALING):
        end_grace(subscription, now)
    return apply_item_changes(subscription, edits, how, now)


@transaction.atomic
def apply_item_changes(
    subscription: Subscription, edits: Sequence[RequestedItemChange], how: Proration, now: datetime
) -> ItemChangeResult:
    """Applies all of the edits in one transaction, or none of them.

    Unlike `change_items`, this refuses a subscription whose renewal is still waiting for late events. Nothing
    is prorated during a trial.
    """
    subscription = lock_subscription(subscription.pk)
    _check_state(subscription, now)
    before = _items_by_price(subscription)
    for edit in edits:
        _apply_edit(subscription, edit, now)
    after = _items_by_price(subscription)
    if _comparable(before) == _comparable(after):
        return ItemChangeResult()
    if {*before, *after} == {None}:
        raise Invalid("hold only the product's base fee, whose seats a change of plan sets", "items")
    check_meter_names(subscription)
    _update_removed_prices(subscription, _metered_prices(before), _metered_prices(after))
    sequence_number = record_subscription_terms(subscription, now, CAUSE_BY_PRORATION[how])
    changed = ItemChangeResult()
    if not subscription.period.is_trial:
        at = max(whole_second(now), subscription.period.start)
        changed = _prorate(Prorating(subscription, at, sequence_number), before, after, how, now)
    save_subscription(subscription, now)
    attribute_events_to_subscription(subscription)
    recheck_limits(subscription, now)
    add_to_timeline(
        subscription,
        now,
        f"Items changed to: {', '.join(f'{item} × {item.quantity:,}' for item in after.values())}",
    )
    publish_webhook(EventType.SUBSCRIPTION_UPDATED, subscription, now, changed.invoice)
    if changed.invoice:
        collect(subscription, changed.invoice, now)
    run_due_work_on_commit(subscription, now)
    return changed
