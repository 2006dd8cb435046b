"""Checkout: an offer that the customer pays in person. `checkout_payments` starts the subscription."""

from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any
from urllib.parse import urlsplit

import msgspec
from django.core.exceptions import ValidationError
from django.core.validators import validate_email
from django.db import transaction

from billing.bill import Bill, Line, Terms, add_up
from billing.gateways.base import chargeable, minimum_charge
from billing.gateways.selection import card_gateway
from billing.invoicing.coupon_uses import check_uses
from billing.invoicing.invoices import LARGEST_CHARGE, PaymentInFlight
from billing.invoicing.lines import offer_line, trial_line
from billing.invoicing.quotes import discount_of
from billing.invoicing.tax import tax_for
from billing.models import Attempt, Checkout
from billing.notices.announcements import announce_checkout
from billing.notices.links import checkout_url
from billing.payments.attempts import settle_now, start_attempt
from billing.payments.checkout_payments import customer_behind, found_too_small
from billing.selling.cards import see_through, visit
from catalog.coupons import redeem_coupon, usable_coupon
from catalog.currencies import money
from catalog.foundation.places import country_code
from catalog.foundation.refusals import Invalid, WrongState
from catalog.foundation.steps import next_step
from catalog.foundation.times import whole_second
from catalog.models import Coupon, Product
from catalog.stores.models import Store
from catalog.stores.terms import hold_store_terms
from subscriptions.customers import known_by_email
from subscriptions.cycles import Cycle
from subscriptions.locking import lock_customer
from subscriptions.models import Customer
from subscriptions.offers import Offer, make_offer
from subscriptions.parties import Address, Buyer
from subscriptions.webhooks.models import EventType

LIFE = timedelta(hours=6)
LEAST_PRICE = 100


@dataclass(frozen=True)
class Estimate:
    offer: Offer
    coupon: Coupon | None
    bill: Bill


def _first_term(offer: Offer, now: datetime) -> Cycle | None:
    """Where the calendar makes the fee depend on the moment."""
    if not offer.calendar or offer.trial_days:
        return None
    return Cycle(whole_second(now), offer.interval, offer.interval_count, offer.timezone)


def _line(offer: Offer, now: datetime) -> Line:
    if offer.trial_days:
        return trial_line(offer.title, offer.currency, None)
    term = _first_term(offer, now)
    return offer_line(offer, term.around(now) if term else None, term)


def _bill(
    store_id: int, offer: Offer, buyer: Buyer, customer: Customer | None, coupon: Coupon | None, now: datetime
) -> Bill:
    if buyer.address.country:
        country_code(buyer.address.country)
    tax = tax_for(Store.objects.get(pk=store_id), buyer.address, buyer.tax_id, customer)
    terms = Terms(
        offer.currency,
        tax.rate,
        discount=discount_of(coupon),
        zone=offer.timezone,
        inclusive=offer.tax_inclusive,
    )
    bill = add_up([_line(offer, now)], tax.applied_to(terms))
    if bill.total > LARGEST_CHARGE:
        raise Invalid(f"a checkout's total can be at most {money(LARGEST_CHARGE, offer.currency)}")
    return bill


def estimate_checkout(
    product: Product,
    quantity: int,
    address: Address,
    coupon_code: str | None,
    now: datetime,
    *,
    tax_id: str = "",
    customer: Customer | None = None,
) -> Estimate:
    offer = make_offer(product, quantity)
    least = max(LEAST_PRICE, minimum_charge(offer.currency))
    if not offer.trial_days and offer.base_amount < least:
        raise Invalid(
            f"a product with no trial needs a price of at least {least} ({money(least, offer.currency)}) "
            "to be checked out"
        )
    coupon = usable_coupon(product.store, coupon_code, offer.currency, now) if coupon_code else None
    buyer = Buyer("", "", address, tax_id)
    return Estimate(offer, coupon, _bill(product.store_id, offer, buyer, customer, coupon, now))


def _checked(buyer: Buyer) -> Buyer:
    try:
        validate_email(buyer.email)
    except ValidationError:
        raise Invalid("is not a valid email address", "email") from None
    address = msgspec.structs.replace(buyer.address, country=buyer.address.country.upper())
    return msgspec.structs.replace(buyer, name=buyer.name.strip(), address=address)


def _check_web_address(url: str, field: str) -> None:
    try:
        parts = urlsplit(url)
    except ValueError:
        parts = urlsplit("")
    if url and not (parts.scheme in ("http", "https") and parts.hostname and url.isprintable()):
        raise Invalid("must be an http or https address", field)


def _vouched_for(store: Store, buyer: Buyer | None, details: dict[str, Any]) -> Customer | None:
    """Locked, so that their exemption stays as it is while the bill is worked out."""
    if not (buyer and details.get("vouched")):
        return None
    if customer := details.get("customer") or known_by_email(store, buyer.email):
        lock_customer(customer.pk)
        customer.refresh_from_db()
    return customer


@transaction.atomic
def create_checkout(
    product: Product,
    quantity: int,
    buyer: Buyer | None,
    coupon_code: str | None,
    now: datetime,
    **details: Any,
) -> Checkout:
    """Without a buyer, the hosted page asks who they are."""
    card_gateway(product.store)
    customer = _vouched_for(product.store, buyer, details)
    hold_store_terms(product.store_id)
    address, tax_id = (buyer.address, buyer.tax_id) if buyer else (Address(), "")
    estimate = estimate_checkout(
        product, quantity, address, coupon_code, now, tax_id=tax_id, customer=customer
    )
    for field in ("return_url", "cancel_url"):
        _check_web_address(details.get(field, ""), field)
    # Paid in the next calendar period, it would cost more than it showed.
    term = _first_term(estimate.offer, now)
    if estimate.coupon and buyer:
        check_uses(estimate.coupon, details.get("customer"), buyer.email)
    return Checkout.objects.create(
        store=product.store,
        offer_fields=msgspec.to_builtins(estimate.offer),
        buyer_fields=msgspec.to_builtins(buyer and _checked(buyer)),
        bill_fields=msgspec.to_builtins(estimate.bill),
        coupon=estimate.coupon,
        created_at=now,
        expires_at=min(now + LIFE, term.boundary(1)) if term else now + LIFE,
        **details,
    )


def _lock_open(checkout: Checkout, now: datetime) -> Checkout:
    checkout = Checkout.objects.select_for_update(no_key=True).get(pk=checkout.pk)
    if checkout.subscription_id:
        raise WrongState("this checkout has already been paid")
    if checkout.attempts.filter(check_at__isnull=False).exists():
        raise PaymentInFlight
    if checkout.expires_at <= now:
        raise WrongState("this checkout has expired")
    return checkout


def _leave_payment_page(checkout: Checkout, now: datetime) -> None:
    """They have come back from the gateway's page, which would still take the old total."""
    for attempt in checkout.attempts.filter(status=Attempt.Status.WAITING):
        Attempt.objects.filter(pk=attempt.pk).update(abandon_at=now)
        settle_now(attempt, now)


def _work_out_again(checkout: Checkout, now: datetime) -> None:
    buyer = checkout.buyer or Buyer("", "")
    customer = _vouched_for(
        checkout.store, buyer, {"vouched": checkout.vouched, "customer": checkout.customer}
    )
    hold_store_terms(checkout.store_id)
    checkout.step = next_step()
    checkout.bill_fields = msgspec.to_builtins(
        _bill(checkout.store_id, checkout.offer, buyer, customer, checkout.coupon, now)
    )
    checkout.save()


def name_buyer(checkout: Checkout, buyer: Buyer, now: datetime, contact: str = "") -> None:
    """Their address sets the tax, so the total is worked out again. With a `contact`, the buyer is a company."""
    _leave_payment_page(checkout, now)
    with transaction.atomic():
        checkout = _lock_open(checkout, now)
        if checkout.vouched and checkout.buyer and buyer.email.lower() != checkout.buyer.email.lower():
            raise Invalid("was given by the store, and cannot be changed here", "email")
        checkout.buyer_fields = msgspec.to_builtins(_checked(buyer)) | (
            {"contact": contact} if contact else {}
        )
        _work_out_again(checkout, now)


def enter_coupon(checkout: Checkout, code: str, now: datetime) -> None:
    """It replaces any that the checkout has. An empty code only removes that."""
    _leave_payment_page(checkout, now)
    with transaction.atomic():
        checkout = _lock_open(checkout, now)
        checkout.coupon = usable_coupon(checkout.store, code, checkout.offer.currency, now) if code else None
        _work_out_again(checkout, now)


def pay_checkout(checkout: Checkout, choice: str, now: datetime, seen_at_step: int | None = None) -> Attempt:
    """`seen_at_step` is the checkout's step when the buyer was shown its total."""
    for earlier in checkout.attempts.filter(check_at__isnull=False):
        if settle_now(earlier, now).status != Attempt.Status.ABANDONED:
            return earlier
    attempt = _try_to_pay(checkout, choice, now, seen_at_step)
    # The second try only saves the card.
    return (
        _try_to_pay(checkout, choice, now, seen_at_step)
        if attempt.status == Attempt.Status.TOO_SMALL
        else attempt
    )


def _try_to_pay(checkout: Checkout, choice: str, now: datetime, seen_at_step: int | None) -> Attempt:
    with transaction.atomic():
        checkout = _lock_open(checkout, now)
        if checkout.buyer is None:
            raise WrongState(
                "this checkout has no customer; name one when creating it, or use its hosted page"
            )
        if seen_at_step not in (None, checkout.step):
            raise WrongState("this checkout has been changed meanwhile; check its total, and pay again")
        attempt = visit(checkout.store, choice, checkout.buyer.email, checkout_url(checkout), now)
        if term := _first_term(checkout.offer, now):
            checkout.starts_at = term.anchor
            checkout.bill_fields = msgspec.to_builtins(
                add_up([_line(checkout.offer, now)], checkout.bill.terms)
            )
            checkout.save()
        total, currency = checkout.bill.total, checkout.offer.currency
        attempt.purpose, attempt.checkout = Attempt.Purpose.CHECKOUT, checkout
        again = found_too_small(checkout).exists()
        too_small = again or total < minimum_charge(currency)
        attempt.amount = 0 if too_small else chargeable(total, attempt.gateway, currency)
        attempt.currency = currency
        if checkout.coupon:
            known = customer_behind(checkout, checkout.buyer.email)
            coupon = redeem_coupon(checkout.store, checkout.coupon.code, currency, now)
            check_uses(coupon, known, checkout.buyer.email)
        if not again:
            announce_checkout(EventType.PAYMENT_PENDING, checkout, now)
        start_attempt(attempt, now)
    return see_through(attempt, now)
