from billing.compat.paymentkit.base import PaymentKitView
from billing.compat.translation import stamp
from billing.selling.cards import remove_card
from catalog.stores.api.endpoints import endpoint
from catalog.stores.api.types import Answer, Timestamp
from catalog.stores.tokens import Scope
from subscriptions.models import Card, Customer


class PaymentMethodAnswer(Answer):
    id: str
    account_id: str
    customer_id: str
    provider_type: str = "credit_card"
    name: str
    is_active: bool
    created_at: Timestamp
    updated_at: Timestamp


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
        """List a customer's payment methods"""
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

        It can still be read, and is never charged again.
        """
        remove_card(card := self.find(Card.objects, payment_method_id), self.store.now())
        return present_card(card)
