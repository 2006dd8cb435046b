"""PaymentKit's routes for customers and their account credit."""

from typing import Annotated, Any

from msgspec import UNSET, Meta, UnsetType

from billing.compat.paymentkit.base import Listing, ListQuery, LooseMetadata, PaymentKitView, paginate
from billing.compat.translation import stamp
from billing.invoicing.ledger import credit_balance, set_credit_balance
from billing.models import LedgerEntry
from billing.selling.customers import edit_customer
from catalog.stores.api.endpoints import endpoint
from catalog.stores.api.types import (
    Answer,
    Body,
    Country,
    Currency,
    Email,
    Ignored,
    Money,
    ShortText,
    Timestamp,
    Unsupported,
    given,
    text,
)
from catalog.stores.tokens import Scope
from subscriptions.customers import create_customer, customer_search_filter
from subscriptions.models import Customer
from subscriptions.parties import Address

OptionalText = ShortText | UnsetType | None
# The customer's text columns that a request sets directly. A null clears the column.
TEXT_FIELDS = ("email", "first_name", "last_name", "phone", "billing_email", "company")


class AddressFields(Body):
    """A billing address. A part that is left out is stored as empty."""

    id: Ignored = None
    line1: ShortText | None = None
    """The first line of the street address."""
    line2: ShortText | None = None
    """The second line of the street address."""
    line3: ShortText | None = None
    """The third line of the street address."""
    city: ShortText | None = None
    """The city or town."""
    state: ShortText | None = None
    """The state or region. If the store has a tax rate for it, that rate is used instead of the country's."""
    zip_code: ShortText | None = None
    """The postal code."""
    country: Country | None = None
    """The country, as a two-letter ISO 3166 code. It decides the tax rate."""


class CustomerChanges(Body):
    """Changes to a customer. A field that is left out keeps its value, and null clears it."""

    email: Email | UnsetType = UNSET
    """The customer's email address. It cannot be cleared."""
    first_name: OptionalText = UNSET
    """The customer's first name."""
    last_name: OptionalText = UNSET
    """The customer's last name."""
    phone: OptionalText = UNSET
    """The customer's phone number, of at most 64 characters."""
    billing_email: OptionalText = UNSET
    """An email address that invoices go to instead of `email`."""
    business_name: OptionalText = UNSET
    """The company's name, which invoices show instead of the person's name."""
    address: AddressFields | UnsetType | None = UNSET
    """The billing address. It replaces the whole of any existing address."""
    tax_ids: Annotated[list[Annotated[str, text(40)]], Meta(max_length=3)] | UnsetType | None = UNSET
    """The customer's tax ids, such as a VAT number, which invoices show."""
    metadata: LooseMetadata | UnsetType | None = UNSET
    """Up to 20 keys and values of your own. Numbers and booleans are stored and returned as text. They
    replace all the existing metadata.
    """
    currency: Ignored = None
    """Accepted and ignored. A subscription's currency comes from its prices."""
    shipping_address: Ignored = None
    language: Ignored = None
    note_id: Ignored = None
    custom_fields: Ignored = None
    invoice_settings: Unsupported | None = None
    """Invoice settings on a customer are not supported. Only an empty value is accepted. Set
    `collection_method` and `net_d` on the subscription instead.
    """

    def fields(self) -> dict[str, Any]:
        """Returns the fields that the request set, under the names of the `Customer` model."""
        fields = {
            name: value or ""
            for name, value in given(self, business_name="company").items()
            if name in TEXT_FIELDS
        }
        if self.address is not UNSET:
            sent = self.address or AddressFields()
            parts = (sent.line1, sent.line2, sent.line3, sent.city, sent.state, sent.zip_code, sent.country)
            fields["address"] = Address(*(part or "" for part in parts))
        if self.tax_ids is not UNSET:
            fields["tax_id"] = ", ".join(self.tax_ids or [])
        if self.metadata is not UNSET:
            fields["metadata"] = self.metadata or {}
        return fields


class NewCustomer(CustomerChanges):
    """A customer to create."""

    email: Email
    """The customer's email address. Invoices go to it unless `billing_email` is set."""


class CustomerQuery(ListQuery):
    search: str = ""
    """Lists only the customers whose first name, last name, business name or email contains this text, in
    upper or lower case, or whose external id is exactly this text.
    """


class NewBalance(Body):
    """The account credit that a customer is to have in one currency."""

    amount_atom: Money
    """The new balance, in minor units. It replaces the current balance and is not added to it."""
    currency: Currency
    """The currency, as a three-letter ISO 4217 code. Balances in other currencies do not change."""


class BalanceAnswer(Answer):
    """A customer's account credit in one currency, which pays their next invoices in that currency."""

    amount_atom: int
    """The balance, in minor units."""
    currency: str
    """The currency's three-letter code, in lower case."""


class AddressAnswer(Answer):
    """A billing address. A part that is not set is an empty string."""

    id: str
    """An id that is derived from the customer's. It stays the same when the address changes."""
    line1: str
    line2: str
    line3: str
    city: str
    state: str
    zip_code: str
    country: str
    """The country's two-letter code."""


class CustomerAnswer(Answer):
    """A customer."""

    id: str
    name: str
    """The first and last name together, or the business name if the customer has neither."""
    email: str
    first_name: str | None
    """The first name, or null if it is not set."""
    last_name: str | None
    """The last name, or null if it is not set."""
    phone: str | None
    """The phone number, or null if it is not set."""
    billing_email: str | None
    """The address that invoices go to instead of `email`, or null if they go to `email`."""
    business_name: str | None
    """The company's name, or null if it is not set."""
    address: AddressAnswer | None
    """The billing address, or null if it is not set."""
    tax_ids: list[str]
    """The customer's tax ids, such as a VAT number."""
    credit_balance: BalanceAnswer | None = None
    """The customer's account credit, in the currency in which they were last granted any. It is 0 in `usd` if
    they have never had credit.
    """
    metadata: dict[str, str]
    """Your own keys and values, which are stored and returned."""
    created_at: Timestamp
    updated_at: Timestamp


def _balance(customer: Customer) -> BalanceAnswer:
    """Returns the customer's account credit in the currency of their latest grant, or 0 USD if there is none."""
    grants = customer.ledger.filter(kind=LedgerEntry.Kind.GRANT).order_by("pk")
    currency = grants.values_list("currency", flat=True).last()
    amount = credit_balance(customer.pk, currency, customer.store.now()) if currency else 0
    return BalanceAnswer(amount_atom=amount, currency=(currency or "USD").lower())


def present_customer(customer: Customer) -> CustomerAnswer:
    stored = customer.address
    address = AddressAnswer(
        id=customer.public_id.replace("cus_", "adr_"),
        line1=stored.line1,
        line2=stored.line2,
        line3=stored.line3,
        city=stored.city,
        state=stored.region,
        zip_code=stored.postal_code,
        country=stored.country,
    )
    return CustomerAnswer(
        id=customer.public_id,
        name=customer.name or customer.company,
        email=customer.email,
        first_name=customer.first_name or None,
        last_name=customer.last_name or None,
        phone=customer.phone or None,
        billing_email=customer.billing_email or None,
        business_name=customer.company or None,
        address=address if stored.lines() else None,
        tax_ids=customer.tax_id.split(", ") if customer.tax_id else [],
        credit_balance=_balance(customer),
        metadata=customer.metadata,
        created_at=stamp(customer.created_at),
        updated_at=stamp(customer.updated_at),
    )


class Customers(PaymentKitView):
    @endpoint(Scope.CUSTOMERS_READ)
    def get(self, query: CustomerQuery) -> Listing[CustomerAnswer]:
        """List customers"""
        return paginate(
            Customer.objects.filter(customer_search_filter(query.search), store=self.store),
            query,
            present_customer,
        )

    @endpoint(Scope.CUSTOMERS_WRITE)
    def post(self, body: NewCustomer) -> CustomerAnswer:
        """Create a customer"""
        return present_customer(create_customer(self.store, **body.fields()))


class CustomerDetail(PaymentKitView):
    @endpoint(Scope.CUSTOMERS_READ)
    def get(self, customer_id: str) -> CustomerAnswer:
        """Read a customer"""
        return present_customer(self.find(Customer.objects, customer_id))

    @endpoint(Scope.CUSTOMERS_WRITE)
    def put(self, customer_id: str, body: CustomerChanges) -> CustomerAnswer:
        """Change a customer

        Only the fields that you send change, although the method is PUT.
        """
        return present_customer(edit_customer(self.find(Customer.objects, customer_id), **body.fields()))


class CreditBalance(PaymentKitView):
    @endpoint(Scope.CUSTOMERS_WRITE)
    def patch(self, customer_id: str, body: NewBalance) -> BalanceAnswer:
        """Set a customer's credit balance

        Credit is granted or revoked so that the balance in that currency becomes `amount_atom`.
        """
        set_credit_balance(
            self.find(Customer.objects, customer_id), body.amount_atom, body.currency, self.store.now()
        )
        return BalanceAnswer(amount_atom=body.amount_atom, currency=body.currency.lower())
