"""What of a customer and a subscription a bill rests on, as dated terms. The caller holds the customer's lock."""

from datetime import datetime
from enum import StrEnum
from typing import Any

from catalog.models import Coupon
from catalog.stores.terms import Kind, date_terms
from subscriptions.models import Customer, Subscription
from subscriptions.offers import Offer
from subscriptions.parties import Address


class Cause(StrEnum):
    """Why a subscription's terms changed. `UPGRADE` is the first row of one that is older than dated terms."""

    UPGRADE = "UPGRADE"
    START = "START"
    EDIT = "EDIT"
    CHANGE = "CHANGE"
    # A change of items: prorated and invoiced, prorated for the next renewal, or not prorated.
    ITEMS_NOW = "ITEMS_NOW"
    ITEMS_LATER = "ITEMS_LATER"
    ITEMS = "ITEMS"
    UNDO = "UNDO"
    RENEWAL = "RENEWAL"
    PAUSE = "PAUSE"
    RESUME = "RESUME"
    # It is resumed with a new period, which cuts the running one short.
    RESTART = "RESTART"
    TRIAL = "TRIAL"
    # Its running period is cut short, and gets a closing invoice.
    CLOSE = "CLOSE"
    # Nothing has changed, but its threshold invoices were held against its usage so far.
    SURPLUS = "SURPLUS"
    CANCEL = "CANCEL"
    END = "END"


_OPTIONAL = ("unproved", "own_rates", "threshold_amount", "tax_inclusive")


def _place(address: Address) -> list[str]:
    return [address.country, address.region]


def _coupon(coupon: Coupon) -> dict[str, Any]:
    return {name: getattr(coupon, name) for name in ("id", "kind", "value", "periods")}


def _plan(source: Subscription | Offer, items: list[dict[str, Any]]) -> dict[str, Any]:
    return {
        "product_id": source.product_id,
        "interval": [source.interval, source.interval_count],
        "items": items,
    } | ({"monthly": True} if source.usage_monthly else {})


def date_customer(customer: Customer, now: datetime) -> None:
    """Their tax id and an exemption's reason are left out, since dated terms are never erased."""
    facts = {"place": _place(customer.address), "exempt": customer.tax_exempt}
    date_terms(customer.store_id, Kind.CUSTOMER, customer.pk, facts, now)


def date_subscription(subscription: Subscription, now: datetime, cause: Cause = Cause.EDIT) -> int:
    """Its terms begin when it starts. Returns their step."""
    if not subscription.has_started:
        return 0
    items = [
        {"price_id": price_id, "quantity": quantity, "tariff": tariff}
        for price_id, quantity, tariff in subscription.items.values_list("price", "quantity", "tariff_fields")
    ]
    offer = subscription.next_offer
    facts: dict[str, Any] = {
        "plan": _plan(subscription, items),
        "next_plan": offer
        and _plan(offer, [{"price_id": None, "quantity": offer.quantity, "tariff": offer.tariff}]),
        "coupon": subscription.coupon and _coupon(subscription.coupon),
        "place": subscription.own_buyer and _place(subscription.buyer.address),
    }
    plain = ("commitment", "spend_cap", "ends_at", "holds_failed_period", "final_base_fee")
    # These are left out where they are not in use.
    facts |= {name: value for name in _OPTIONAL if (value := getattr(subscription, name))}
    if subscription.customer_cap is not None:
        facts["caps"] = [subscription.store_cap, subscription.customer_cap]
    if subscription.next_amount is not None:
        facts["next_amount"] = subscription.next_amount
    if cause == Cause.START and subscription.agreed_amount is not None:
        facts["agreed_amount"] = subscription.agreed_amount
    if subscription.calendar:
        facts["calendar"] = subscription.timezone
    first = ("started_at", "billed_from", "trial_end") if cause in (Cause.START, Cause.TRIAL) else ()
    facts |= {name: getattr(subscription, name) for name in (*plain, *first)}
    return date_terms(subscription.store_id, Kind.SUBSCRIPTION, subscription.pk, facts, now, cause)
