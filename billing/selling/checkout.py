"""Creates a checkout, prices it and starts its payment. A checkout is an offer that a buyer pays on-session.

`billing.payments.checkout_payments` creates the subscription once the payment has succeeded.
"""

from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any
from urllib.parse import urlsplit

import msgspec
from django.core.exceptions import ValidationError
from django.core.validators import validate_email
from django.db import transaction

from billing.bill import Bill, BillSettings, Line, add_up
from billing.gateways.base import chargeable_amount, minimum_charge
from billing.gateways.selection import card_gateway
from billing.invoicing.coupon_uses import check_uses_per_customer
from billing.invoicing.invoices import LARGEST_CHARGE, PaymentInFlight
from billing.invoicing.lines import offer_line, trial_line
from billing.invoicing.quotes import discount_of
from billing.invoicing.tax import tax_for_buyer
from billing.models import Attempt, Checkout
from billing.notices.links import checkout_url
from billing.notices.webhooks import publish_checkout_webhook
from billing.payments.attempts import refresh_from_gateway, start_attempt
from billing.payments.checkout_payments import attempts_under_minimum, existing_customer_for
from billing.selling.cards import build_on_session_attempt, finish_on_session_attempt
from catalog.coupons import redeem_coupon, usable_coupon
from catalog.currencies import money
from catalog.foundation.database.sequence_numbers import next_sequence_number
from catalog.foundation.formats.places import country_code
from catalog.foundation.formats.times import whole_second
from catalog.foundation.refusals import Invalid, WrongState
from catalog.models import Coupon, Product
from catalog.stores.dated_terms import lock_store_terms_shared
from catalog.stores.models import Store
from subscriptions.customers import lock_email_and_find_customer
from subscriptions.cycles import Cycle
from subscriptions.locking import lock_customer
from subscriptions.models import Customer
from subscriptions.offers import Offer, make_offer
from subscriptions.parties import Address, Buyer
from subscriptions.webhooks.models import EventType

CHECKOUT_LIFETIME = timedelta(hours=6)
# The lowest base fee, in minor units, at which a product with no trial can be checked out.
MIN_CHECKOUT_PRICE = 100


@dataclass(frozen=True)
class CheckoutQuote:
    """The offer, the coupon and the first bill that a checkout would have."""

    offer: Offer
    coupon: Coupon | None
    bill: Bill


def _calendar_cycle(offer: Offer, now: datetime) -> Cycle | None:
    """Returns the billing cycle that would start now, if the first fee depends on the time of payment.

    That is so under calendar billing with no trial, where the fee is for the rest of the calendar period.
    Otherwise returns None.
    """
    if not offer.calendar or offer.trial_days:
        return None
    return Cycle(whole_second(now), offer.interval, offer.interval_count, offer.timezone)


def _first_line(offer: Offer, now: datetime) -> Line:
    """Returns the first invoice's only line: the trial, or else the base fee."""
    if offer.trial_days:
        return trial_line(offer.title, offer.currency, None)
    term = _calendar_cycle(offer, now)
    return offer_line(offer, term.bounds_at(now) if term else None, term)


def _first_bill(
    store_id: int, offer: Offer, buyer: Buyer, customer: Customer | None, coupon: Coupon | None, now: datetime
) -> Bill:
    """Returns the checkout's bill with its discount and tax. Raises Invalid if it is too large to charge."""
    if buyer.address.country:
        country_code(buyer.address.country)  # Raises Invalid for an unknown country.
    tax = tax_for_buyer(Store.objects.get(pk=store_id), buyer.address, buyer.tax_id, customer)
    bill_settings = BillSettings(
        offer.currency,
        tax.rate,
        discount=discount_of(coupon),
        zone=offer.timezone,
        inclusive=offer.tax_inclusive,
    )
    bill = add_up([_first_line(offer, now)], tax.applied_to(bill_settings))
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
) -> CheckoutQuote:
    """Prices a checkout without saving anything."""
    offer = make_offer(product, quantity)
    minimum = max(MIN_CHECKOUT_PRICE, minimum_charge(offer.currency))
    if not offer.trial_days and offer.base_amount < minimum:
        raise Invalid(
            f"a product with no trial needs a price of at least {minimum} ({money(minimum, offer.currency)}) "
            "to be checked out"
        )
    coupon = usable_coupon(product.store, coupon_code, offer.currency, now) if coupon_code else None
    buyer = Buyer("", "", address, tax_id)
    return CheckoutQuote(offer, coupon, _first_bill(product.store_id, offer, buyer, customer, coupon, now))


def _cleaned_buyer(buyer: Buyer) -> Buyer:
    """Validates the buyer's email, and returns the buyer with a trimmed name and an upper-case country."""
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


def _lock_verified_customer(store: Store, buyer: Buyer | None, details: dict[str, Any]) -> Customer | None:
    """Locks and returns the existing customer, if the store itself supplied the buyer (`vouched`).

    The lock keeps the customer's tax exemption from changing while the bill is worked out.
    """
    if not (buyer and details.get("vouched")):
        return None
    if customer := details.get("customer") or lock_email_and_find_customer(store, buyer.email):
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
    """Creates a checkout. Without a buyer, its hosted page asks who they are.

    `details` are further fields of `Checkout`, such as `return_url`.
    """
    card_gateway(product.store)  # Raises NoGateway if the store cannot take cards.
    customer = _lock_verified_customer(product.store, buyer, details)
    lock_store_terms_shared(product.store_id)
    address, tax_id = (buyer.address, buyer.tax_id) if buyer else (Address(), "")
    estimate = estimate_checkout(
        product, quantity, address, coupon_code, now, tax_id=tax_id, customer=customer
    )
    for field in ("return_url", "cancel_url"):
        _check_web_address(details.get(field, ""), field)
    # A calendar checkout expires when its calendar period ends. Paid in the next period, it would cost more
    # than it showed.
    term = _calendar_cycle(estimate.offer, now)
    if estimate.coupon and buyer:
        check_uses_per_customer(estimate.coupon, details.get("customer"), buyer.email)
    return Checkout.objects.create(
        store=product.store,
        offer_fields=msgspec.to_builtins(estimate.offer),
        buyer_fields=msgspec.to_builtins(buyer and _cleaned_buyer(buyer)),
        bill_fields=msgspec.to_builtins(estimate.bill),
        coupon=estimate.coupon,
        created_at=now,
        expires_at=min(now + CHECKOUT_LIFETIME, term.boundary(1)) if term else now + CHECKOUT_LIFETIME,
        **details,
    )


def _lock_open(checkout: Checkout, now: datetime) -> Checkout:
    """Locks and rereads a checkout. Raises if it is paid, is being paid or has expired."""
    checkout = Checkout.objects.select_for_update(no_key=True).get(pk=checkout.pk)
    if checkout.subscription_id:
        raise WrongState("this checkout has already been paid")
    if checkout.attempts.filter(check_at__isnull=False).exists():
        raise PaymentInFlight
    if checkout.expires_at <= now:
        raise WrongState("this checkout has expired")
    return checkout


def _close_payment_page(checkout: Checkout, now: datetime) -> None:
    """Closes the checkout's open gateway page, if any, since that page would still take the old total."""
    for attempt in checkout.attempts.filter(status=Attempt.Status.WAITING):
        Attempt.objects.filter(pk=attempt.pk).update(abandon_at=now)
        refresh_from_gateway(attempt, now)


def _reprice(checkout: Checkout, now: datetime) -> None:
    """Recomputes and saves the checkout's bill, under a new sequence number."""
    buyer = checkout.buyer or Buyer("", "")
    customer = _lock_verified_customer(
        checkout.store, buyer, {"vouched": checkout.vouched, "customer": checkout.customer}
    )
    lock_store_terms_shared(checkout.store_id)
    checkout.step = next_sequence_number()
    checkout.bill_fields = msgspec.to_builtins(
        _first_bill(checkout.store_id, checkout.offer, buyer, customer, checkout.coupon, now)
    )
    checkout.save()


def set_buyer(checkout: Checkout, buyer: Buyer, now: datetime, contact: str = "") -> None:
    """Sets the checkout's buyer and recomputes the total, since their address decides the tax.

    If `contact` is given, the buyer is a company and `contact` is the person's name.
    """
    _close_payment_page(checkout, now)
    with transaction.atomic():
        checkout = _lock_open(checkout, now)
        if checkout.vouched and checkout.buyer and buyer.email.lower() != checkout.buyer.email.lower():
            raise Invalid("was given by the store, and cannot be changed here", "email")
        buyer_fields = msgspec.to_builtins(_cleaned_buyer(buyer))
        if contact:
            buyer_fields["contact"] = contact
        checkout.buyer_fields = buyer_fields
        _reprice(checkout, now)


def enter_coupon(checkout: Checkout, code: str, now: datetime) -> None:
    """Replaces the checkout's coupon and recomputes the total. An empty code removes the coupon."""
    _close_payment_page(checkout, now)
    with transaction.atomic():
        checkout = _lock_open(checkout, now)
        checkout.coupon = usable_coupon(checkout.store, code, checkout.offer.currency, now) if code else None
        _reprice(checkout, now)


def pay_checkout(checkout: Checkout, choice: str, now: datetime, seen_at_step: int | None = None) -> Attempt:
    """Starts the checkout's payment, or returns an earlier attempt that turns out not to be abandoned.

    `seen_at_step` is the checkout's sequence number when the buyer was shown its total. If the checkout has
    changed since then, the payment is refused.
    """
    for earlier in checkout.attempts.filter(check_at__isnull=False):
        if refresh_from_gateway(earlier, now).status != Attempt.Status.ABANDONED:
            return earlier
    attempt = _try_to_pay(checkout, choice, now, seen_at_step)
    if attempt.status == Attempt.Status.TOO_SMALL:
        # The second try only saves the card, and the total is carried to the next invoice.
        return _try_to_pay(checkout, choice, now, seen_at_step)
    return attempt


def _try_to_pay(checkout: Checkout, choice: str, now: datetime, seen_at_step: int | None) -> Attempt:
    """Makes one attempt to pay the checkout. If the total is too small to charge, it only saves the card."""
    with transaction.atomic():
        checkout = _lock_open(checkout, now)
        if checkout.buyer is None:
            raise WrongState(
                "this checkout has no customer; name one when creating it, or use its hosted page"
            )
        if seen_at_step not in (None, checkout.step):
            raise WrongState("this checkout has been changed meanwhile; check its total, and pay again")
        attempt = build_on_session_attempt(
            checkout.store, choice, checkout.buyer.email, checkout_url(checkout), now
        )
        # Less of the calendar period is left than when the checkout was priced, so prorate the fee again.
        if term := _calendar_cycle(checkout.offer, now):
            checkout.starts_at = term.anchor
            checkout.bill_fields = msgspec.to_builtins(
                add_up([_first_line(checkout.offer, now)], checkout.bill.terms)
            )
            checkout.save()
        total, currency = checkout.bill.total, checkout.offer.currency
        attempt.purpose, attempt.checkout = Attempt.Purpose.CHECKOUT, checkout
        refused_as_too_small = attempts_under_minimum(checkout).exists()
        too_small = refused_as_too_small or total < minimum_charge(currency)
        attempt.amount = 0 if too_small else chargeable_amount(total, attempt.gateway, currency)
        attempt.currency = currency
        if checkout.coupon:
            existing = existing_customer_for(checkout, checkout.buyer.email)
            coupon = redeem_coupon(checkout.store, checkout.coupon.code, currency, now)
            check_uses_per_customer(coupon, existing, checkout.buyer.email)
        if not refused_as_too_small:
            publish_checkout_webhook(EventType.PAYMENT_PENDING, checkout, now)
        start_attempt(attempt, now)
    return finish_on_session_attempt(attempt, now)
