"""The Store API's routes for customers, their saved cards and their account credit."""

from typing import Annotated, Any, Literal

from django.utils import timezone
from msgspec import UNSET, Meta, UnsetType

from billing.api.shapes import PaymentMethod, TaxId
from billing.invoicing.ledger import credit_balance, grant_credit, revoke_credit, set_credit_balance
from billing.invoicing.listings import customers_with_spending
from billing.models import LedgerEntry
from billing.notices.links import SIGN_IN_LINK_LIFE, sign_in_url
from billing.privacy.erasure import erase_customer
from billing.selling.cards import add_card, remove_card
from billing.selling.customers import edit_customer
from catalog.currencies import currency_code
from catalog.stores.api import types
from catalog.stores.api.endpoints import endpoint
from catalog.stores.api.store_api import (
    DatedQuery,
    Deleted,
    Direction,
    Page,
    PageQuery,
    StoreApiView,
    paginate,
    sort,
)
from catalog.stores.api.types import (
    CamelAnswer,
    CamelBody,
    Currency,
    ShortText,
    Timestamp,
    format_timestamp,
    given,
    text,
)
from catalog.stores.tokens import Scope
from subscriptions.customers import create_customer, customer_search_filter
from subscriptions.models import Card, Customer
from subscriptions.parties import Address


class AddressFields(CamelBody):
    """A billing address. Its country and state decide the tax."""

    line1: ShortText = ""
    """The street address."""
    line2: ShortText = ""
    """A second line of the address."""
    city: ShortText = ""
    """The city or town."""
    state: ShortText = ""
    """The state or region, by its ISO code or name."""
    postal_code: ShortText = ""
    """The postal code."""
    country: types.Country
    """The ISO 3166 country code, such as `GB`."""


class CustomerChanges(CamelBody):
    """Changes to a customer. A field that is left out stays as it is."""

    email: types.Email | UnsetType = UNSET
    """The address that invoices and notices are sent to. Changing it ends the customer's portal links."""
    external_id: Annotated[str, text(128)] | UnsetType = UNSET
    """Your own id for the customer, unique in the store. Events can name it as `external_customer_id`."""
    first_name: ShortText | UnsetType = UNSET
    """The customer's first name."""
    last_name: ShortText | UnsetType = UNSET
    """The customer's last name."""
    company: ShortText | UnsetType = UNSET
    """The company's name, for invoices."""
    tax_id: TaxId | UnsetType = UNSET
    """The customer's tax or VAT number. It is printed on invoices, and can bring the EU's reverse charge."""
    tax_exempt: bool | UnsetType = UNSET
    """Whether the customer pays no tax, whatever their address. The default is false."""
    tax_exempt_reason: ShortText | UnsetType = UNSET
    """The reason for the exemption, which is printed on invoices."""
    invoice_emails: Annotated[list[types.Email], Meta(max_length=10)] | UnsetType = UNSET
    """Up to ten more addresses that get each email about an invoice or a credit note. The list replaces the
    present one.
    """
    billing: AddressFields | UnsetType = UNSET
    """The billing address. It replaces the whole of the present one."""
    metadata: types.Metadata | UnsetType = UNSET
    """Your own keys and values. They replace all the present ones."""

    def fields(self) -> dict[str, Any]:
        """Returns the fields that the request set, as the model takes them."""
        fields = given(self)
        if at := fields.pop("billing", None):
            fields["address"] = Address(at.line1, at.line2, "", at.city, at.state, at.postal_code, at.country)
        return fields


class NewCustomer(CustomerChanges):
    """A new customer."""

    email: types.Email
    """The address that invoices and notices are sent to. Several customers may have the same one."""


class NewCard(CamelBody):
    payment_method: PaymentMethod
    """The gateway's id of the card: a Stripe `pm_…` that is attached to a Stripe customer, or in a sandbox a
    test card such as `pm_card_ok`.
    """
    make_default: bool = True
    """Whether the card becomes the customer's default, which pays for subscriptions that have no card of
    their own. It does so anyway if they have no usable default.
    """


class NewCredit(CamelBody):
    """A grant of account credit."""

    amount: Annotated[int, Meta(ge=1, le=types.LARGEST_SAFE_INTEGER)]
    """The credit to grant, in minor units."""
    currency: Currency
    """The ISO 4217 code of the credit's currency. The credit pays only invoices in that currency."""
    expires_at: types.Moment | None = None
    """When whatever is left of the grant expires. By default it never does."""
    note: ShortText = ""
    """A note for the ledger."""


class Balance(CamelBody):
    amount: types.Money
    """The balance that the customer should have, in minor units."""
    currency: Currency
    """The ISO 4217 code of the balance's currency."""


class Revocation(CamelBody):
    note: ShortText = ""
    """A note for the ledger."""


class CustomerQuery(DatedQuery, rename="camel"):
    search: str = ""
    """Lists only customers whose name, company or email contains this text, or whose `externalId`
    equals it.
    """
    sort_by: Literal["email", "totalSpent", "orderCount", "createdAt"] = "createdAt"
    """The field to sort by."""
    sort_order: Direction = "desc"
    """The direction to sort in."""


class CreditQuery(PageQuery):
    currency: Currency = "USD"
    """The currency whose entries and balance to show."""


class AddressAnswer(CamelAnswer):
    """A billing address. A part that was not given is empty."""

    line1: str
    line2: str
    city: str
    state: str
    postal_code: str
    country: str


class CustomerAnswer(CamelAnswer):
    id: str
    email: str
    first_name: str
    last_name: str
    guest: bool = False
    """Always false, for compatibility with Pandabase."""
    total_spent: int
    """The totals of the customer's paid invoices, in minor units, less the credit notes that went to their
    account credit. Refunds are not taken off, and currencies are not converted.
    """
    order_count: int
    """How many paid invoices with a total above 0 the customer has."""
    external_id: str | None
    """Your own id for the customer, or null."""
    company: str
    tax_id: str
    """The customer's tax or VAT number, or empty."""
    tax_exempt: bool = False
    """Whether the customer pays no tax."""
    tax_exempt_reason: str = ""
    """The reason for the exemption, which is printed on invoices."""
    invoice_emails: list[str] = []
    """The further addresses that get each email about an invoice or a credit note."""
    billing: AddressAnswer
    """The billing address."""
    metadata: dict[str, str]
    erased_at: Timestamp | None = None
    """When the customer's personal data was erased, or null."""
    created_at: Timestamp


class CardAnswer(CamelAnswer):
    """A saved card."""

    id: str
    brand: str
    """The card's network, such as `visa`."""
    last_four: str
    """The last four digits of the card's number."""
    exp_month: int
    """The month in which the card expires, from 1 to 12."""
    exp_year: int
    """The year in which the card expires."""
    is_default: bool = False
    """Whether this is the customer's default card."""


class PortalSession(CamelAnswer):
    url: str
    """The link that signs the customer in. Anyone who has it can act as them."""
    expires_at: Timestamp
    """When the link stops working."""


class LedgerAnswer(CamelAnswer):
    """One entry in a customer's ledger of account credit."""

    id: str
    kind: str
    """`GRANT` adds credit, `USE` spends it on an invoice, `RETURN` restores credit that was spent, and
    `REVOKE` removes it.
    """
    amount: int
    """The change to the customer's credit, in minor units. It is negative for `USE` and `REVOKE`."""
    currency: str
    expires_at: Timestamp | None
    """When a grant expires. It is null for a grant that never does."""
    invoice_id: str | None
    """The invoice that the entry concerns, or null."""
    grant_id: str | None = None
    """The grant that the entry draws on or returns to. It is null for a grant itself."""
    note: str
    created_at: Timestamp


class BalanceAnswer(CamelAnswer):
    amount: int
    """The customer's balance of account credit, in minor units."""
    currency: str


class CreditPage(Page[LedgerAnswer]):
    """One page of a customer's ledger, with their balance."""

    balance: int
    """The credit that can be spent now, in minor units. Grants that have expired do not count."""


def present_customer(customer: Customer) -> CustomerAnswer:
    at = customer.address
    return CustomerAnswer(
        id=customer.public_id,
        email=customer.email,
        first_name=customer.first_name,
        last_name=customer.last_name,
        total_spent=getattr(customer, "total_spent", 0),
        order_count=getattr(customer, "order_count", 0),
        external_id=customer.external_id or None,
        company=customer.company,
        tax_id=customer.tax_id,
        tax_exempt=customer.tax_exempt,
        tax_exempt_reason=customer.tax_exempt_reason,
        invoice_emails=customer.invoice_emails,
        billing=AddressAnswer(
            line1=at.line1,
            line2=at.line2,
            city=at.city,
            state=at.region,
            postal_code=at.postal_code,
            country=at.country,
        ),
        metadata=customer.metadata,
        erased_at=format_timestamp(customer.erased_at),
        created_at=format_timestamp(customer.created_at),
    )


def present_card(card: Card, owner: Customer | None = None) -> CardAnswer:
    """Returns a card's answer. Pass its `owner` if that is already loaded, to save a query."""
    return CardAnswer(
        id=card.public_id,
        brand=card.brand,
        last_four=card.last_four,
        exp_month=card.exp_month,
        exp_year=card.exp_year,
        is_default=(owner or card.customer).default_card_id == card.pk,
    )


def present_entry(entry: LedgerEntry) -> LedgerAnswer:
    return LedgerAnswer(
        id=entry.public_id,
        kind=entry.kind,
        amount=entry.amount,
        currency=entry.currency,
        expires_at=format_timestamp(entry.expires_at),
        invoice_id=entry.invoice.public_id if entry.invoice else None,
        grant_id=entry.grant.public_id if entry.grant else None,
        note=entry.note,
        created_at=format_timestamp(entry.at),
    )


class Customers(StoreApiView):
    @endpoint(Scope.CUSTOMERS_READ)
    def get(self, query: CustomerQuery) -> Page[CustomerAnswer]:
        """List customers"""
        customers = customers_with_spending().filter(
            customer_search_filter(query.search), query.within("created_at"), store=self.store
        )
        column = {"totalSpent": "total_spent", "orderCount": "order_count", "createdAt": "created_at"}
        return paginate(
            sort(customers, column.get(query.sort_by, "email"), query.sort_order), query, present_customer
        )

    @endpoint(Scope.CUSTOMERS_WRITE, status=201)
    def post(self, body: NewCustomer) -> CustomerAnswer:
        """Create a customer"""
        return present_customer(create_customer(self.store, **body.fields()))


class CustomerDetail(StoreApiView):
    @endpoint(Scope.CUSTOMERS_READ)
    def get(self, customer_id: str) -> CustomerAnswer:
        """Read a customer"""
        return present_customer(self.find(customers_with_spending(), customer_id))

    @endpoint(Scope.CUSTOMERS_WRITE)
    def patch(self, customer_id: str, body: CustomerChanges) -> CustomerAnswer:
        """Change a customer"""
        edit_customer(self.find(Customer.objects, customer_id), **body.fields())
        return present_customer(self.find(customers_with_spending(), customer_id))


class Erase(StoreApiView):
    @endpoint(Scope.CUSTOMERS_WRITE)
    def post(self, customer_id: str) -> CustomerAnswer:
        """Erase a customer's personal data

        It cannot be undone. It is refused while the customer has a live subscription, an unpaid invoice or a
        payment in flight. Issued invoices and credit notes stay as they are.
        """
        erase_customer(self.find(Customer.objects, customer_id), self.store.now())
        return present_customer(self.find(customers_with_spending(), customer_id))


class Cards(StoreApiView):
    @endpoint(Scope.CUSTOMERS_READ)
    def get(self, customer_id: str, query: PageQuery) -> Page[CardAnswer]:
        """List a customer's payment methods"""
        return paginate(
            self.find(Customer.objects, customer_id).cards.filter(removed_at=None), query, present_card
        )

    @endpoint(Scope.CUSTOMERS_WRITE, status=201, calls_gateway=True)
    def post(self, customer_id: str, body: NewCard) -> CardAnswer:
        """Save a card that the gateway already has

        If it becomes the default, failed invoices of the subscriptions that use the default are retried at
        once.
        """
        customer = self.find(Customer.objects, customer_id)
        return present_card(
            add_card(customer, body.payment_method, self.store.now(), make_default=body.make_default)
        )


class CardDetail(StoreApiView):
    @endpoint(Scope.CUSTOMERS_WRITE)
    def delete(self, customer_id: str, payment_method_id: str) -> Deleted:
        """Remove a payment method

        It is never charged again. Subscriptions that used it fall back to the customer's default card.
        """
        remove_card(
            self.find(self.find(Customer.objects, customer_id).cards, payment_method_id), self.store.now()
        )
        return Deleted()


class PortalSessions(StoreApiView):
    @endpoint(Scope.CUSTOMERS_WRITE, status=201)
    def post(self, customer_id: str) -> PortalSession:
        """Make a link that signs a customer in to the portal"""
        url = sign_in_url(self.find(Customer.objects, customer_id))
        return PortalSession(url=url, expires_at=format_timestamp(timezone.now() + SIGN_IN_LINK_LIFE))


class Credits(StoreApiView):
    @endpoint(Scope.CUSTOMERS_READ)
    def get(self, customer_id: str, query: CreditQuery) -> CreditPage:
        """List a customer's credit ledger, with the balance"""
        customer = self.find(Customer.objects, customer_id)
        currency = currency_code(query.currency)
        entries = customer.ledger.filter(currency=currency, kind__in=LedgerEntry.CREDIT_KINDS)
        page = paginate(entries.select_related("invoice", "grant"), query, present_entry)
        balance = credit_balance(customer.pk, currency, self.store.now())
        return CreditPage(items=page.items, pagination=page.pagination, balance=balance)

    @endpoint(Scope.CUSTOMERS_WRITE, status=201)
    def post(self, customer_id: str, body: NewCredit) -> LedgerAnswer:
        """Grant account credit

        Invoices that are issued from now on use it before the card, starting with the grant that expires
        soonest.
        """
        customer = self.find(Customer.objects, customer_id)
        now = self.store.now()
        return present_entry(
            grant_credit(
                customer, body.amount, body.currency, now, expires_at=body.expires_at, note=body.note
            )
        )


class RevokeCredit(StoreApiView):
    @endpoint(Scope.CUSTOMERS_WRITE)
    def post(self, customer_id: str, grant_id: str, body: Revocation) -> LedgerAnswer:
        """Revoke what is left of a grant

        Invoices that the grant has already paid stay as they are.
        """
        grant = self.find(self.find(Customer.objects, customer_id).ledger.all(), grant_id)
        return present_entry(revoke_credit(grant, self.store.now(), body.note))


class CreditBalance(StoreApiView):
    @endpoint(Scope.CUSTOMERS_WRITE)
    def put(self, customer_id: str, body: Balance) -> BalanceAnswer:
        """Set a customer's credit balance

        If the balance is too low, the difference is granted. If it is too high, the difference is revoked,
        starting with the grant that expires last.
        """
        set_credit_balance(
            self.find(Customer.objects, customer_id), body.amount, body.currency, self.store.now()
        )
        return BalanceAnswer(amount=body.amount, currency=body.currency.upper())
