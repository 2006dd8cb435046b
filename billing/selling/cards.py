"""Adds, changes and removes cards, and takes on-session payments, where the customer is present."""

from datetime import datetime, timedelta

from django.db import transaction

from billing.gateways.base import CardDetails, chargeable_amount
from billing.gateways.sandbox import SandboxGateway
from billing.gateways.selection import card_gateway
from billing.models import Attempt, Invoice
from billing.notices.webhooks import publish_webhook
from billing.payments.attempts import refresh_from_gateway, start_attempt
from billing.payments.saved_cards import retry_failed_invoices, save_card, set_subscription_card
from billing.payments.unpaid_invoices import lock_unpaid_invoice
from billing.selling.lifecycle import RUNNING_STATUSES, run_due_work_on_commit
from catalog.foundation.refusals import Invalid, WrongState
from catalog.stores.models import Store
from subscriptions.customers import lock_unerased_customer
from subscriptions.locking import lock_customer, lock_subscription, subscriptions_with_relations
from subscriptions.models import Card, Customer, Subscription
from subscriptions.states import Status, add_to_timeline, require_status
from subscriptions.webhooks.models import EventType

# No retry runs while the customer has the gateway's page open, so the page is closed after this long.
PAYMENT_PAGE_LIFETIME = timedelta(minutes=30)


def build_on_session_attempt(
    store: Store, choice: str, email: str, return_url: str, now: datetime
) -> Attempt:
    """Returns an unsaved attempt for a customer who is present. The caller sets its purpose and amount.

    In a sandbox, `choice` is the test card that they picked. In a live store it is ignored, because the
    gateway's own page asks for the card.
    """
    gateway = card_gateway(store)
    if store.sandbox:
        gateway.describe_card(choice)  # Raises Invalid for an unknown test card.
    return Attempt(
        store=store,
        gateway=gateway.name,
        on_session=True,
        choice=choice if store.sandbox else "",
        email=email,
        return_url=return_url,
        abandon_at=now + PAYMENT_PAGE_LIFETIME,
    )


def finish_on_session_attempt(attempt: Attempt, now: datetime) -> Attempt:
    """Reloads and returns an attempt that the customer is waiting for.

    If the gateway's reply was lost, it asks once more. After a success it runs the subscription's due work.
    """
    attempt.refresh_from_db()
    if attempt.status == Attempt.Status.UNKNOWN:
        refresh_from_gateway(attempt, now)
    if attempt.status == Attempt.Status.SUCCEEDED and attempt.subscription:
        run_due_work_on_commit(attempt.subscription, now)
    return attempt


def pay_invoice(invoice: Invoice, choice: str, return_url: str, now: datetime) -> Attempt:
    """Starts an on-session payment of exactly the invoice that the customer sees, with no new usage added.

    The card that they use is saved for renewals. If an earlier on-session attempt is unfinished and turns out
    not to be abandoned, that attempt is returned instead.
    """
    for earlier in invoice.attempts.filter(check_at__isnull=False, on_session=True):
        if refresh_from_gateway(earlier, now).status != Attempt.Status.ABANDONED:
            return earlier
    with transaction.atomic():
        subscription, invoice = lock_unpaid_invoice(
            invoice, (Invoice.Status.OPEN, Invoice.Status.UNCOLLECTIBLE)
        )
        attempt = build_on_session_attempt(subscription.store, choice, invoice.buyer.email, return_url, now)
        attempt.purpose = Attempt.Purpose.INVOICE
        attempt.subscription = subscription
        attempt.invoice = invoice
        attempt.amount = chargeable_amount(invoice.amount_due, attempt.gateway, invoice.currency)
        attempt.currency = invoice.currency
        start_attempt(attempt, now)
    return finish_on_session_attempt(attempt, now)


def start_card_setup(subscription: Subscription, choice: str, return_url: str, now: datetime) -> Attempt:
    """Starts an on-session attempt that saves a new card for the subscription, and charges nothing."""
    with transaction.atomic():
        subscription = lock_subscription(subscription.pk)
        require_status(subscription, RUNNING_STATUSES, "change the card of")
        attempt = build_on_session_attempt(
            subscription.store, choice, subscription.buyer.email, return_url, now
        )
        attempt.purpose, attempt.subscription = Attempt.Purpose.CARD, subscription
        attempt.amount, attempt.currency = 0, subscription.currency
        start_attempt(attempt, now)
    return finish_on_session_attempt(attempt, now)


@transaction.atomic
def change_card(subscription: Subscription, card: Card, now: datetime) -> None:
    """Switches the subscription to another of its customer's saved cards, and retries its failed invoices."""
    subscription = lock_subscription(subscription.pk)
    require_status(subscription, RUNNING_STATUSES | {Status.PENDING}, "change the card of")
    if card.customer_id != subscription.customer_id:
        raise Invalid("belongs to another customer", "payment_method")
    if card.declined_for_good:
        raise WrongState("that card has been declined for good")
    set_subscription_card(subscription, card, now)
    run_due_work_on_commit(subscription, now)


def add_card(customer: Customer, reference: str, now: datetime, *, make_default: bool = False) -> Card:
    """Records a card that the gateway has already saved.

    If it becomes the customer's default, failed invoices are retried at once for the subscriptions that use
    the default because they have no card of their own.
    """
    details = card_gateway(customer.store).describe_card(reference)
    with transaction.atomic():
        lock_unerased_customer(customer)
        if make_default:
            customer.default_card = None
        card = save_card(customer, details, now)
    if customer.default_card == card:
        for subscription in customer.subscriptions.filter(
            card=None, status__in=(Status.PAST_DUE, Status.ACTIVE)
        ):
            with transaction.atomic():
                retry_failed_invoices(lock_subscription(subscription.pk), now)
                run_due_work_on_commit(subscription, now)
    return card


@transaction.atomic
def remove_card(card: Card, now: datetime) -> None:
    """Removes a card, which is never charged again.

    Subscriptions that used it fall back to the customer's default card, if there still is one.
    """
    # To avoid a deadlock, subscriptions are always locked before their customer.
    list(card.customer.subscriptions.select_for_update(no_key=True).order_by("pk").values_list("pk"))
    lock_customer(card.customer_id)
    card.refresh_from_db()
    card.declined_for_good, card.removed_at = True, card.removed_at or now
    card.save()
    Customer.objects.filter(default_card=card).update(default_card=None)
    for subscription in subscriptions_with_relations().filter(card=card):
        subscription.card = None
        subscription.save(update_fields=["card"])
        add_to_timeline(subscription, now, f"{card} removed")
        publish_webhook(EventType.SUBSCRIPTION_UPDATED, subscription, now)


def find_or_add_card(customer: Customer, name: str, now: datetime) -> Card:
    """Returns the customer's saved card with this "pmm_" id, or adds the gateway's card with any other id."""
    if not name.startswith("pmm_"):
        return add_card(customer, name, now)
    if card := customer.cards.filter(public_id=name, removed_at=None).first():
        return card
    raise Invalid("is not one of this customer's payment methods", "payment_method")


@transaction.atomic
def set_sandbox_card(customer: Customer, reference: str, now: datetime) -> CardDetails:
    """Turns all of a sandbox customer's saved cards into this test card, or saves it if they have none.

    Unlike a change of card, this triggers no retry and no webhook.
    """
    details = SandboxGateway().describe_card(reference)
    lock_unerased_customer(customer)
    if not customer.cards.filter(removed_at=None).update(reference=reference, last_four=details.last_four):
        save_card(customer, details, now)
    return details
