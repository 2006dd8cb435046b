from typing import Literal

from billing.api.shapes import PaymentMethod
from billing.compat.paylera.base import Listing, ListQuery, PayleraView, listing
from billing.compat.translation import stamp
from billing.selling.cards import add_card
from catalog.stores.api.endpoints import endpoint
from catalog.stores.api.types import (
    Answer,
    Body,
    Country,
    Email,
    Metadata,
    ShortText,
    Timestamp,
    given,
)
from catalog.stores.tokens import Scope
from subscriptions.customers import create_customer
from subscriptions.models import Card, Customer
from subscriptions.parties import Address


class AddressFields(Body):
    line1: ShortText = ""
    line2: ShortText = ""
    city: ShortText = ""
    region: ShortText = ""
    postal_code: ShortText = ""
    country: Country


class NewCustomer(Body):
    email: Email
    name: ShortText = ""
    billing_address: AddressFields | None = None
    metadata: Metadata = {}


class NewPaymentMethod(Body):
    type: Literal["card"] = "card"
    token: PaymentMethod
    set_as_default: bool = False


class CustomerAnswer(Answer):
    id: str
    object: str = "customer"
    email: str
    name: str
    billing_address: AddressFields | None
    default_payment_method_id: str | None
    metadata: dict[str, str]
    created_at: Timestamp


class PaymentMethodAnswer(Answer):
    id: str
    object: str = "payment_method"
    customer_id: str
    type: str = "card"
    brand: str
    last4: str
    exp_month: int
    exp_year: int
    is_default: bool


def present_customer(customer: Customer) -> CustomerAnswer:
    at = customer.address
    address = AddressFields(**{name: getattr(at, name) for name in AddressFields.__struct_fields__})
    return CustomerAnswer(
        id=customer.public_id,
        email=customer.email,
        name=customer.name,
        billing_address=address if at.country else None,
        default_payment_method_id=customer.default_card.public_id if customer.default_card else None,
        metadata=customer.metadata,
        created_at=stamp(customer.created_at),
    )


def present_card(card: Card) -> PaymentMethodAnswer:
    return PaymentMethodAnswer(
        id=card.public_id,
        customer_id=card.customer.public_id,
        brand=card.brand,
        last4=card.last_four,
        exp_month=card.exp_month,
        exp_year=card.exp_year,
        is_default=card.customer.default_card_id == card.pk,
    )


class Customers(PayleraView):
    @endpoint(Scope.CUSTOMERS_READ)
    def get(self, query: ListQuery) -> Listing[CustomerAnswer]:
        """List customers"""
        return listing(
            Customer.objects.filter(store=self.store).select_related("default_card"), query, present_customer
        )

    @endpoint(Scope.CUSTOMERS_WRITE, status=201)
    def post(self, body: NewCustomer) -> CustomerAnswer:
        """Create a customer"""
        address = Address(**given(body.billing_address)) if body.billing_address else Address()
        return present_customer(
            create_customer(
                self.store, email=body.email, name=body.name, address=address, metadata=body.metadata
            )
        )


class CustomerDetail(PayleraView):
    @endpoint(Scope.CUSTOMERS_READ)
    def get(self, customer_id: str) -> CustomerAnswer:
        """Read a customer"""
        return present_customer(self.find(Customer.objects, customer_id))


class PaymentMethods(PayleraView):
    field_names = {"payment_method": "token"}

    @endpoint(Scope.CUSTOMERS_READ)
    def get(self, customer_id: str, query: ListQuery) -> Listing[PaymentMethodAnswer]:
        """List a customer's payment methods"""
        return listing(
            self.find(Customer.objects, customer_id).cards.filter(removed_at=None), query, present_card
        )

    @endpoint(Scope.CUSTOMERS_WRITE, status=201, calls_gateway=True)
    def post(self, customer_id: str, body: NewPaymentMethod) -> PaymentMethodAnswer:
        """Save a card that the gateway holds

        A customer's first card becomes their default.
        """
        customer = self.find(Customer.objects, customer_id)
        return present_card(
            add_card(customer, body.token, self.store.now(), make_default=body.set_as_default)
        )
