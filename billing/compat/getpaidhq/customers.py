"""GetPaidHQ's routes for customers and their saved cards."""

from typing import Annotated, Any, Literal

from billing.api.shapes import PaymentMethod
from billing.compat.getpaidhq.base import GetPaidHqView, Listing, ListQuery, paginate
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
    """A billing address."""

    line1: ShortText = ""
    """The first line of the street address."""
    line2: ShortText = ""
    """The second line of the street address."""
    city: ShortText = ""
    """The city or town."""
    state: ShortText = ""
    """The state or region. If the store has a tax rate for it, that rate is used instead of the country's."""
    postal_code: ShortText = ""
    """The postal code."""
    country: Country | None = None
    """The country, as a two-letter ISO 3166 code. It decides the tax rate."""
    first_name: Ignored = None
    last_name: Ignored = None
    email: Ignored = None
    phone: Ignored = None


class CustomerFields(Body):
    """The fields that a new customer and an order's customer share."""

    external_id: Annotated[str, text(128)] = ""
    """Your own id for the customer, which must be unique in the store. Usage events can give it as their
    `external_customer_id`.
    """
    first_name: ShortText = ""
    """The customer's first name."""
    last_name: ShortText = ""
    """The customer's last name."""
    phone: Annotated[str, text(64)] = ""
    """The customer's phone number."""
    billing_address: AddressFields | None = None
    """The address that invoices show, and that decides the tax rate."""
    metadata: Metadata = {}
    """Your own keys and values, which are stored and returned."""

    def fields(self) -> dict[str, Any]:
        """Returns these fields under the names of the `Customer` model."""
        sent = self.billing_address or AddressFields()
        address = Address(
            sent.line1, sent.line2, "", sent.city, sent.state, sent.postal_code, (sent.country or "").upper()
        )
        copied = ("external_id", "first_name", "last_name", "phone", "metadata")
        return {"address": address, **{name: getattr(self, name) for name in copied}}


class NewCustomer(CustomerFields):
    """A customer to create."""

    email: Email
    """The customer's email address, which invoices go to."""


class NewPaymentMethod(Body):
    """A card to save for a customer."""

    token: PaymentMethod
    """The card to save: a test card such as `pm_card_ok` in a sandbox, and otherwise the id of a Stripe
    payment method.
    """
    type: Literal["card"] = "card"
    """Only `card` is supported."""
    is_default: bool = False
    """Set this to true to make the card the customer's default, which pays for their subscriptions that have
    no card of their own. A customer's first card becomes the default in any case.
    """
    psp: Ignored = None
    """Accepted and ignored. The card is always looked up at the store's own payment gateway."""
    name: Ignored = None
    details: Ignored = None
    billing_address: Ignored = None
    """Accepted and ignored. Tax depends on the customer's `billing_address`."""
    metadata: Ignored = None


class AddressAnswer(Answer):
    """A billing address. A part that is not set is an empty string."""

    line1: str
    line2: str
    city: str
    state: str
    postal_code: str
    country: str
    """The country's two-letter code."""


class CustomerAnswer(Answer):
    """A customer. A text field that is not set is an empty string."""

    id: str
    external_id: str
    """Your own id for the customer, which usage events can give as their `external_customer_id`."""
    email: str
    name: str
    """The first and last name together."""
    first_name: str
    last_name: str
    phone: str
    billing_address: AddressAnswer
    """The billing address. It is present even if none of its parts is set."""
    metadata: dict[str, str]
    """Your own keys and values, which are stored and returned."""
    created_at: Timestamp
    updated_at: Timestamp


class PaymentMethodAnswer(Answer):
    """A customer's saved card."""

    id: str
    customer_id: str
    name: str
    """The card's brand and last four digits, such as `Visa ending in 4242`."""
    type: str = "card"
    """Always `card`."""
    status: str
    """`expired` if the card will never be charged again, because it was removed or permanently declined, and
    otherwise `active`. The card's expiry date is not checked.
    """
    created_at: Timestamp


def present_customer(customer: Customer) -> CustomerAnswer:
    stored = customer.address
    return CustomerAnswer(
        id=customer.public_id,
        external_id=customer.external_id,
        email=customer.email,
        name=customer.name,
        first_name=customer.first_name,
        last_name=customer.last_name,
        phone=customer.phone,
        billing_address=AddressAnswer(
            line1=stored.line1,
            line2=stored.line2,
            city=stored.city,
            state=stored.region,
            postal_code=stored.postal_code,
            country=stored.country,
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
        return paginate(Customer.objects.filter(store=self.store), query, present_customer)

    @endpoint(Scope.CUSTOMERS_WRITE)
    def post(self, body: NewCustomer) -> CustomerAnswer:
        """Create a customer

        Set `external_id` if you want to report usage by your own id for the customer.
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
        """Save a card for a customer

        The card must already exist at the payment gateway, since Meterbook never takes a card number. A
        customer's first card becomes their default.
        """
        customer = self.find(Customer.objects, customer_id)
        return present_card(add_card(customer, body.token, self.store.now(), make_default=body.is_default))


class PaymentMethodDetail(GetPaidHqView):
    @endpoint(Scope.CUSTOMERS_READ)
    def get(self, payment_method_id: str) -> PaymentMethodAnswer:
        """Read a payment method"""
        return present_card(self.find(Card.objects, payment_method_id))
