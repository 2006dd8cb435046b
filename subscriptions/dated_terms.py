"""Records the facts about a customer or a subscription that bills depend on, as rows of dated terms.

The engine bills from the present rows and the auditor from the dated terms, so each checks the other. Any
action that changes one of these facts must record a new version. The caller holds the customer's lock.
"""

from datetime import datetime
from enum import StrEnum
from typing import Any

from catalog.models import Coupon
from catalog.stores.dated_terms import Kind, record_terms
from subscriptions.models import Customer, Subscription
from subscriptions.offers import Offer
from subscriptions.parties import Address


class Cause(StrEnum):
    """The reason that a version of a subscription's terms was recorded."""

    # Meterbook was upgraded: the first version for a subscription that is older than dated terms.
    UPGRADE = "UPGRADE"
    START = "START"
    EDIT = "EDIT"
    # An immediate change of plan or seats.
    CHANGE = "CHANGE"
    # A change of items: prorated and invoiced now, prorated at the next renewal, or not prorated.
    ITEMS_NOW = "ITEMS_NOW"
    ITEMS_LATER = "ITEMS_LATER"
    ITEMS = "ITEMS"
    # A change of plan was undone, because it was not paid for.
    UNDO = "UNDO"
    # A scheduled change or a negotiated fee took effect at a renewal.
    RENEWAL = "RENEWAL"
    PAUSE = "PAUSE"
    RESUME = "RESUME"
    # The subscription was resumed with a new period, which cuts the running one short.
    RESTART = "RESTART"
    # The trial's end was moved.
    TRIAL = "TRIAL"
    # The running period was cut short, and gets a closing invoice.
    CLOSE = "CLOSE"
    # Nothing changed. The version marks when threshold invoices were lowered to the usage so far.
    SURPLUS = "SURPLUS"
    # CANCEL is an immediate cancellation. END is any other ending, or the cancellation of a parked
    # subscription.
    CANCEL = "CANCEL"
    END = "END"


# These fields are recorded only when they are set.
_OPTIONAL = ("unproved", "own_rates", "threshold_amount", "tax_inclusive")


def _place(address: Address) -> list[str]:
    return [address.country, address.region]


def _coupon(coupon: Coupon) -> dict[str, Any]:
    return {name: getattr(coupon, name) for name in ("id", "kind", "value", "periods")}


def _plan(source: Subscription | Offer, items: list[dict[str, Any]]) -> dict[str, Any]:
    plan: dict[str, Any] = {
        "product_id": source.product_id,
        "interval": [source.interval, source.interval_count],
        "items": items,
    }
    if source.usage_monthly:
        plan["monthly"] = True
    return plan


def record_customer_terms(customer: Customer, now: datetime) -> None:
    """Records a version of the customer's terms: the place that sets their tax, and whether they are exempt.

    Their tax id and the reason for an exemption are left out, because dated terms are never erased.
    """
    facts = {"place": _place(customer.address), "exempt": customer.tax_exempt}
    record_terms(customer.store_id, Kind.CUSTOMER, customer.pk, facts, now)


def record_subscription_terms(subscription: Subscription, now: datetime, cause: Cause = Cause.EDIT) -> int:
    """Records a version of the subscription's terms, and returns its sequence number.

    A subscription has no terms until it starts, so before then this records nothing and returns 0.
    """
    if not subscription.has_started:
        return 0
    items = [
        {"price_id": price_id, "quantity": quantity, "tariff": tariff}
        for price_id, quantity, tariff in subscription.items.values_list("price", "quantity", "tariff_fields")
    ]
    next_plan = None
    if offer := subscription.next_offer:
        next_plan = _plan(offer, [{"price_id": None, "quantity": offer.quantity, "tariff": offer.tariff}])
    facts: dict[str, Any] = {
        "plan": _plan(subscription, items),
        "next_plan": next_plan,
        "coupon": _coupon(subscription.coupon) if subscription.coupon else None,
        "place": _place(subscription.buyer.address) if subscription.own_buyer else None,
    }
    for name in _OPTIONAL:
        if value := getattr(subscription, name):
            facts[name] = value
    if subscription.customer_cap is not None:
        facts["caps"] = [subscription.store_cap, subscription.customer_cap]
    if subscription.next_amount is not None:
        facts["next_amount"] = subscription.next_amount
    if cause == Cause.START and subscription.agreed_amount is not None:
        facts["agreed_amount"] = subscription.agreed_amount
    if subscription.calendar:
        facts["calendar"] = subscription.timezone
    names = ["commitment", "spend_cap", "ends_at", "holds_failed_period", "final_base_fee"]
    if cause in (Cause.START, Cause.TRIAL):
        names += ["started_at", "billed_from", "trial_end"]
    facts |= {name: getattr(subscription, name) for name in names}
    return record_terms(subscription.store_id, Kind.SUBSCRIPTION, subscription.pk, facts, now, cause)
