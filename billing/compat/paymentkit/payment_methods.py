"""PaymentKit's routes for saved cards. A card is added through a subscription, so there is no route for that."""

from billing.compat.paymentkit.base import PaymentKitView
from billing.compat.translation import stamp
from billing.selling.cards import remove_card
from catalog.stores.api.endpoints import endpoint
from catalog.stores.api.types import Answer, Timestamp
from catalog.stores.tokens import Scope
from subscriptions.models import Card, Customer


class PaymentMethodAnswer(Answer):
    """A customer's saved card."""

    id: str
    account_id: str
    """The store's id."""
    customer_id: str
    provider_type: str = "credit_card"
    """Always `credit_card`."""
    name: str
    """The card's brand and last four digits, such as `Visa ending in 4242`."""
    is_active: bool
    """False if the card will never be charged again, because it was removed or permanently declined."""
    created_at: Timestamp
    updated_at: Timestamp
    """When the card was removed, or else when it was saved."""


def present_card(card: Card) -> PaymentMethodAnswer:
    return PaymentMethodAnswer(
        id=card.public_id,
        account_id=card.store.public_id,
        customer_id=card.customer.public_id,
        name=str(card),
        is_active=not card.declined_for_good,
        created_at=stamp(card.created_at),
        updated_at=stamp(card.removed_at or card.created_at),
    )


class CustomerPaymentMethods(PaymentKitView):
    @endpoint(Scope.CUSTOMERS_READ)
    def get(self, customer_id: str) -> list[PaymentMethodAnswer]:
        """List a customer's payment methods

        The newest comes first. Removed payment methods are not listed.
        """
        cards = self.find(Customer.objects, customer_id).cards.filter(removed_at=None)
        return [present_card(card) for card in cards.select_related("store").order_by("-pk")]


class PaymentMethodDetail(PaymentKitView):
    @endpoint(Scope.CUSTOMERS_READ)
    def get(self, payment_method_id: str) -> PaymentMethodAnswer:
        """Read a payment method"""
        return present_card(self.find(Card.objects, payment_method_id))

    @endpoint(Scope.CUSTOMERS_WRITE)
    def delete(self, payment_method_id: str) -> PaymentMethodAnswer:
        """Remove a payment method

        The card is never charged again, but it can still be read by its id. Subscriptions that used it are
        charged to the customer's default card, if the customer still has one.
        """
        card = self.find(Card.objects, payment_method_id)
        remove_card(card, self.store.now())
        return present_card(card)
