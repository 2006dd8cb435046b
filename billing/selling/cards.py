"""Saving and changing cards, and payments that the customer makes in person."""

from datetime import datetime, timedelta

from django.db import transaction

from billing.gateways.base import CardDetails, chargeable
from billing.gateways.sandbox import SandboxGateway
from billing.gateways.selection import card_gateway
from billing.models import Attempt, Invoice
from billing.notices.announcements import announce
from billing.payments.attempts import settle_now, start_attempt
from billing.payments.saved_cards import retry_failed_invoices, save_card, use_card
from billing.payments.unpaid import lock_unpaid
from billing.selling.lifecycle import RUNNING, catch_up
from catalog.foundation.refusals import Invalid, WrongState
from catalog.stores.models import Store
from subscriptions.customers import lock_living
from subscriptions.locking import lock_customer, lock_subscription, with_relations
from subscriptions.models import Card, Customer, Subscription
from subscriptions.states import Status, note, require
from subscriptions.webhooks.models import EventType

# A retry waits while the customer is on the gateway's page, so the page is closed after this long.
PAGE_LIFE = timedelta(minutes=30)


def visit(store: Store, choice: str, email: str, return_url: str, now: datetime) -> Attempt:
    """An attempt with the customer present. In a sandbox `choice` is their card; elsewhere the gateway asks."""
    gateway = card_gateway(store)
    if store.sandbox:
        gateway.describe_card(choice)
    return Attempt(
        store=store,
        gateway=gateway.name,
        on_session=True,
        choice=choice if store.sandbox else "",
        email=email,
        return_url=return_url,
        abandon_at=now + PAGE_LIFE,
    )


def see_through(attempt: Attempt, now: datetime) -> Attempt:
    """The attempt as it stands, having asked once more if a reply was lost: the customer is waiting."""
    attempt.refresh_from_db()
    if attempt.status == Attempt.Status.UNKNOWN:
        settle_now(attempt, now)
    if attempt.status == Attempt.Status.SUCCEEDED and attempt.subscription:
        catch_up(attempt.subscription, now)
    return attempt


def pay_invoice(invoice: Invoice, choice: str, return_url: str, now: datetime) -> Attempt:
    """Pays exactly the amount that the customer sees, and keeps their card for renewals."""
    for earlier in invoice.attempts.filter(check_at__isnull=False, on_session=True):
        if settle_now(earlier, now).status != Attempt.Status.ABANDONED:
            return earlier
    with transaction.atomic():
        subscription, invoice = lock_unpaid(invoice, (Invoice.Status.OPEN, Invoice.Status.UNCOLLECTIBLE))
        attempt = visit(subscription.store, choice, invoice.buyer.email, return_url, now)
        attempt.purpose = Attempt.Purpose.INVOICE
        attempt.subscription = subscription
        attempt.invoice = invoice
        attempt.amount = chargeable(invoice.amount_due, attempt.gateway, invoice.currency)
        attempt.currency = invoice.currency
        start_attempt(attempt, now)
    return see_through(attempt, now)


def ask_for_card(subscription: Subscription, choice: str, return_url: str, now: datetime) -> Attempt:
    with transaction.atomic():
        subscription = lock_subscription(subscription.pk)
        require(subscription, RUNNING, "change the card of")
        attempt = visit(subscription.store, choice, subscription.buyer.email, return_url, now)
        attempt.purpose, attempt.subscription = Attempt.Purpose.CARD, subscription
        attempt.amount, attempt.currency = 0, subscription.currency
        start_attempt(attempt, now)
    return see_through(attempt, now)


@transaction.atomic
def change_card(subscription: Subscription, card: Card, now: datetime) -> None:
    subscription = lock_subscription(subscription.pk)
    require(subscription, RUNNING | {Status.PENDING}, "change the card of")
    if card.customer_id != subscription.customer_id:
        raise Invalid("belongs to another customer", "payment_method")
    if card.declined_for_good:
        raise WrongState("that card has been declined for good")
    use_card(subscription, card, now)
    catch_up(subscription, now)


def add_card(customer: Customer, reference: str, now: datetime, *, make_default: bool = False) -> Card:
    """Saves a card that the gateway already holds. Subscriptions with no card of their own use the default."""
    details = card_gateway(customer.store).describe_card(reference)
    with transaction.atomic():
        lock_living(customer)
        if make_default:
            customer.default_card = None
        card = save_card(customer, details, now)
    if customer.default_card == card:
        for subscription in customer.subscriptions.filter(
            card=None, status__in=(Status.PAST_DUE, Status.ACTIVE)
        ):
            with transaction.atomic():
                retry_failed_invoices(lock_subscription(subscription.pk), now)
                catch_up(subscription, now)
    return card


@transaction.atomic
def remove_card(card: Card, now: datetime) -> None:
    """It is never charged again. Subscriptions that had it use the customer's default, if they still have one."""
    # In the lock order, subscriptions' rows come before their customer.
    list(card.customer.subscriptions.select_for_update(no_key=True).order_by("pk").values_list("pk"))
    lock_customer(card.customer_id)
    card.refresh_from_db()
    card.declined_for_good, card.removed_at = True, card.removed_at or now
    card.save()
    Customer.objects.filter(default_card=card).update(default_card=None)
    for subscription in with_relations().filter(card=card):
        subscription.card = None
        subscription.save(update_fields=["card"])
        note(subscription, now, f"{card} removed")
        announce(EventType.SUBSCRIPTION_UPDATED, subscription, now)


def card_named(customer: Customer, name: str, now: datetime) -> Card:
    """One of the customer's saved cards by its id, or else a card that the gateway holds."""
    if not name.startswith("pmm_"):
        return add_card(customer, name, now)
    if card := customer.cards.filter(public_id=name, removed_at=None).first():
        return card
    raise Invalid("is not one of this customer's payment methods", "payment_method")


@transaction.atomic
def set_sandbox_card(customer: Customer, reference: str, now: datetime) -> CardDetails:
    """Changes how the customer's saved cards behave, and triggers nothing."""
    details = SandboxGateway().describe_card(reference)
    lock_living(customer)
    if not customer.cards.filter(removed_at=None).update(reference=reference, last_four=details.last_four):
        save_card(customer, details, now)
    return details
