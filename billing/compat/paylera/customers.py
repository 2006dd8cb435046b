"""Paylera's routes for customers and their saved cards."""

from typing import Literal

from billing.api.shapes import PaymentMethod
from billing.compat.paylera.base import Listing, ListQuery, PayleraView, paginate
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
    """A billing address."""

    line1: ShortText = ""
    """The first line of the street address."""
    line2: ShortText = ""
    """The second line of the street address."""
    city: ShortText = ""
    """The city or town."""
    region: ShortText = ""
    """The state or region. If the store has a tax rate for it, that rate is used instead of the country's."""
    postal_code: ShortText = ""
    """The postal code."""
    country: Country
    """The country, as a two-letter ISO 3166 code. It decides the tax rate."""


class NewCustomer(Body):
    """A customer to create."""

    email: Email
    """The customer's email address, which invoices go to."""
    name: ShortText = ""
    """The customer's name, which invoices show."""
    billing_address: AddressFields | None = None
    """The address that invoices show, and that decides the tax rate."""
    metadata: Metadata = {}
    """Your own keys and values, which are stored and returned."""


class NewPaymentMethod(Body):
    """A card to save for a customer."""

    type: Literal["card"] = "card"
    """Only `card` is supported."""
    token: PaymentMethod
    """The card to save: a test card such as `pm_card_ok` in a sandbox, and otherwise the id of a Stripe
    payment method.
    """
    set_as_default: bool = False
    """Set this to true to make the card the customer's default, which pays for their subscriptions that have
    no card of their own. A customer's first card becomes the default in any case.
    """


class CustomerAnswer(Answer):
    """A customer."""

    id: str
    object: str = "customer"
    """Always `customer`."""
    email: str
    name: str
    billing_address: AddressFields | None
    """The billing address, or null if the customer has no address with a country."""
    default_payment_method_id: str | None
    """The card that pays for subscriptions with no card of their own, or null if there is none."""
    metadata: dict[str, str]
    """Your own keys and values, which are stored and returned."""
    created_at: Timestamp


class PaymentMethodAnswer(Answer):
    """A customer's saved card."""

    id: str
    object: str = "payment_method"
    """Always `payment_method`."""
    customer_id: str
    type: str = "card"
    """Always `card`."""
    brand: str
    """The card's brand, such as `visa`."""
    last4: str
    """The last four digits of the card's number."""
    exp_month: int
    """The month in which the card expires, from 1 to 12."""
    exp_year: int
    """The year in which the card expires."""
    is_default: bool
    """True if this is the customer's default card."""


def present_customer(customer: Customer) -> CustomerAnswer:
    stored = customer.address
    address = AddressFields(**{name: getattr(stored, name) for name in AddressFields.__struct_fields__})
    return CustomerAnswer(
        id=customer.public_id,
        email=customer.email,
        name=customer.name,
        billing_address=address if stored.country else None,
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
        return paginate(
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
        return paginate(
            self.find(Customer.objects, customer_id).cards.filter(removed_at=None), query, present_card
        )

    @endpoint(Scope.CUSTOMERS_WRITE, status=201, calls_gateway=True)
    def post(self, customer_id: str, body: NewPaymentMethod) -> PaymentMethodAnswer:
        """Save a card for a customer

        The card must already exist at the payment gateway, since Meterbook never takes a card number. A
        customer's first card becomes their default.
        """
        customer = self.find(Customer.objects, customer_id)
        return present_card(
            add_card(customer, body.token, self.store.now(), make_default=body.set_as_default)
        )
