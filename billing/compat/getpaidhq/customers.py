from typing import Annotated, Any, Literal

from billing.api.shapes import PaymentMethod
from billing.compat.getpaidhq.base import GetPaidHqView, Listing, ListQuery, listing
from billing.compat.translation import stamp
from billing.selling.cards import add_card
from catalog.stores.api.endpoints import endpoint
from catalog.stores.api.types import (
    Answer,
    Body,
    Country,
    Email,
    Ignored,
    Metadata,
    ShortText,
    Timestamp,
    text,
)
from catalog.stores.tokens import Scope
from subscriptions.customers import create_customer
from subscriptions.models import Card, Customer
from subscriptions.parties import Address


class AddressFields(Body):
    line1: ShortText = ""
    line2: ShortText = ""
    city: ShortText = ""
    state: ShortText = ""
    postal_code: ShortText = ""
    country: Country | None = None
    first_name: Ignored = None
    last_name: Ignored = None
    email: Ignored = None
    phone: Ignored = None


class CustomerFields(Body):
    external_id: Annotated[str, text(128)] = ""
    first_name: ShortText = ""
    last_name: ShortText = ""
    phone: Annotated[str, text(64)] = ""
    billing_address: AddressFields | None = None
    metadata: Metadata = {}

    def fields(self) -> dict[str, Any]:
        at = self.billing_address or AddressFields()
        address = Address(
            at.line1, at.line2, "", at.city, at.state, at.postal_code, (at.country or "").upper()
        )
        kept = ("external_id", "first_name", "last_name", "phone", "metadata")
        return {"address": address, **{name: getattr(self, name) for name in kept}}


class NewCustomer(CustomerFields):
    email: Email


class NewPaymentMethod(Body):
    token: PaymentMethod
    type: Literal["card"] = "card"
    is_default: bool = False
    psp: Ignored = None
    name: Ignored = None
    details: Ignored = None
    billing_address: Ignored = None
    metadata: Ignored = None


class AddressAnswer(Answer):
    line1: str
    line2: str
    city: str
    state: str
    postal_code: str
    country: str


class CustomerAnswer(Answer):
    id: str
    external_id: str
    email: str
    name: str
    first_name: str
    last_name: str
    phone: str
    billing_address: AddressAnswer
    metadata: dict[str, str]
    created_at: Timestamp
    updated_at: Timestamp


class PaymentMethodAnswer(Answer):
    id: str
    customer_id: str
    name: str
    type: str = "card"
    status: str
    created_at: Timestamp


def present_customer(customer: Customer) -> CustomerAnswer:
    at = customer.address
    return CustomerAnswer(
        id=customer.public_id,
        external_id=customer.external_id,
        email=customer.email,
        name=customer.name,
        first_name=customer.first_name,
        last_name=customer.last_name,
        phone=customer.phone,
        billing_address=AddressAnswer(
            line1=at.line1,
            line2=at.line2,
            city=at.city,
            state=at.region,
            postal_code=at.postal_code,
            country=at.country,
        ),
        metadata=customer.metadata,
        created_at=stamp(customer.created_at),
        updated_at=stamp(customer.updated_at),
    )


def present_card(card: Card) -> PaymentMethodAnswer:
    return PaymentMethodAnswer(
        id=card.public_id,
        customer_id=card.customer.public_id,
        name=str(card),
        status="expired" if card.declined_for_good else "active",
        created_at=stamp(card.created_at),
    )


class Customers(GetPaidHqView):
    @endpoint(Scope.CUSTOMERS_READ)
    def get(self, query: ListQuery) -> Listing[CustomerAnswer]:
        """List customers"""
        return listing(Customer.objects.filter(store=self.store), query, present_customer)

    @endpoint(Scope.CUSTOMERS_WRITE)
    def post(self, body: NewCustomer) -> CustomerAnswer:
        """Create a customer

        `external_id` is what events name as `external_customer_id`.
        """
        return present_customer(create_customer(self.store, email=body.email, **body.fields()))


class CustomerDetail(GetPaidHqView):
    @endpoint(Scope.CUSTOMERS_READ)
    def get(self, customer_id: str) -> CustomerAnswer:
        """Read a customer"""
        return present_customer(self.find(Customer.objects, customer_id))


class PaymentMethods(GetPaidHqView):
    field_names = {"payment_method": "token"}

    @endpoint(Scope.CUSTOMERS_WRITE, calls_gateway=True)
    def post(self, customer_id: str, body: NewPaymentMethod) -> PaymentMethodAnswer:
        """Save a card that the gateway holds"""
        customer = self.find(Customer.objects, customer_id)
        return present_card(add_card(customer, body.token, self.store.now(), make_default=body.is_default))


class PaymentMethodDetail(GetPaidHqView):
    @endpoint(Scope.CUSTOMERS_READ)
    def get(self, payment_method_id: str) -> PaymentMethodAnswer:
        """Read a payment method"""
        return present_card(self.find(Card.objects, payment_method_id))
