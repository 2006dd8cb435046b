from typing import Annotated, Any

from msgspec import UNSET, Meta, UnsetType

from billing.compat.paymentkit.base import Listing, ListQuery, LooseMetadata, PaymentKitView, listing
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
from subscriptions.customers import create_customer, matching
from subscriptions.models import Customer
from subscriptions.parties import Address

Optional = ShortText | UnsetType | None
KEPT = ("email", "first_name", "last_name", "phone", "billing_email", "company")


class AddressFields(Body):
    id: Ignored = None
    line1: ShortText | None = None
    line2: ShortText | None = None
    line3: ShortText | None = None
    city: ShortText | None = None
    state: ShortText | None = None
    zip_code: ShortText | None = None
    country: Country | None = None


class CustomerChanges(Body):
    email: Email | UnsetType = UNSET
    first_name: Optional = UNSET
    last_name: Optional = UNSET
    phone: Optional = UNSET
    billing_email: Optional = UNSET
    business_name: Optional = UNSET
    address: AddressFields | UnsetType | None = UNSET
    tax_ids: Annotated[list[Annotated[str, text(40)]], Meta(max_length=3)] | UnsetType | None = UNSET
    metadata: LooseMetadata | UnsetType | None = UNSET
    currency: Ignored = None
    shipping_address: Ignored = None
    language: Ignored = None
    note_id: Ignored = None
    custom_fields: Ignored = None
    invoice_settings: Unsupported | None = None

    def fields(self) -> dict[str, Any]:
        fields = {
            name: value or "" for name, value in given(self, business_name="company").items() if name in KEPT
        }
        if self.address is not UNSET:
            at = self.address or AddressFields()
            parts = (at.line1, at.line2, at.line3, at.city, at.state, at.zip_code, at.country)
            fields["address"] = Address(*(part or "" for part in parts))
        if self.tax_ids is not UNSET:
            fields["tax_id"] = ", ".join(self.tax_ids or [])
        if self.metadata is not UNSET:
            fields["metadata"] = self.metadata or {}
        return fields


class NewCustomer(CustomerChanges):
    email: Email


class CustomerQuery(ListQuery):
    search: str = ""


class NewBalance(Body):
    amount_atom: Money
    currency: Currency


class BalanceAnswer(Answer):
    amount_atom: int
    currency: str


class AddressAnswer(Answer):
    id: str
    line1: str
    line2: str
    line3: str
    city: str
    state: str
    zip_code: str
    country: str


class CustomerAnswer(Answer):
    id: str
    name: str
    email: str
    first_name: str | None
    last_name: str | None
    phone: str | None
    billing_email: str | None
    business_name: str | None
    address: AddressAnswer | None
    tax_ids: list[str]
    credit_balance: BalanceAnswer | None = None
    metadata: dict[str, str]
    created_at: Timestamp
    updated_at: Timestamp


def _balance(customer: Customer) -> BalanceAnswer:
    """In the currency of their latest grant."""
    grants = customer.ledger.filter(kind=LedgerEntry.Kind.GRANT).order_by("pk")
    currency = grants.values_list("currency", flat=True).last()
    amount = credit_balance(customer.pk, currency, customer.store.now()) if currency else 0
    return BalanceAnswer(amount_atom=amount, currency=(currency or "USD").lower())


def present_customer(customer: Customer) -> CustomerAnswer:
    at = customer.address
    address = AddressAnswer(
        id=customer.public_id.replace("cus_", "adr_"),
        line1=at.line1,
        line2=at.line2,
        line3=at.line3,
        city=at.city,
        state=at.region,
        zip_code=at.postal_code,
        country=at.country,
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
        address=address if at.lines() else None,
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
        return listing(
            Customer.objects.filter(matching(query.search), store=self.store), query, present_customer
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
        """Change a customer"""
        return present_customer(edit_customer(self.find(Customer.objects, customer_id), **body.fields()))


class CreditBalance(PaymentKitView):
    @endpoint(Scope.CUSTOMERS_WRITE)
    def patch(self, customer_id: str, body: NewBalance) -> BalanceAnswer:
        """Set a customer's credit balance"""
        set_credit_balance(
            self.find(Customer.objects, customer_id), body.amount_atom, body.currency, self.store.now()
        )
        return BalanceAnswer(amount_atom=body.amount_atom, currency=body.currency.lower())
