from typing import Annotated, Any, Literal

from django.utils import timezone
from msgspec import UNSET, Meta, UnsetType

from billing.api.shapes import PaymentMethod, TaxId
from billing.invoicing.ledger import credit_balance, grant_credit, revoke_credit, set_credit_balance
from billing.invoicing.listings import customers_with_spending
from billing.models import LedgerEntry
from billing.notices.links import SIGN_IN_LINK_LIFE, sign_in_url
from billing.selling.cards import add_card, remove_card
from billing.selling.customers import edit_customer
from billing.selling.erasure import erase_customer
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
    given,
    stamp,
    text,
)
from catalog.stores.tokens import Scope
from subscriptions.customers import create_customer, matching
from subscriptions.models import Card, Customer
from subscriptions.parties import Address


class AddressFields(CamelBody):
    line1: ShortText = ""
    line2: ShortText = ""
    city: ShortText = ""
    state: ShortText = ""
    postal_code: ShortText = ""
    country: types.Country


class CustomerChanges(CamelBody):
    email: types.Email | UnsetType = UNSET
    external_id: Annotated[str, text(128)] | UnsetType = UNSET
    first_name: ShortText | UnsetType = UNSET
    last_name: ShortText | UnsetType = UNSET
    company: ShortText | UnsetType = UNSET
    tax_id: TaxId | UnsetType = UNSET
    tax_exempt: bool | UnsetType = UNSET
    tax_exempt_reason: ShortText | UnsetType = UNSET
    invoice_emails: Annotated[list[types.Email], Meta(max_length=10)] | UnsetType = UNSET
    billing: AddressFields | UnsetType = UNSET
    metadata: types.Metadata | UnsetType = UNSET

    def fields(self) -> dict[str, Any]:
        fields = given(self)
        if at := fields.pop("billing", None):
            fields["address"] = Address(at.line1, at.line2, "", at.city, at.state, at.postal_code, at.country)
        return fields


class NewCustomer(CustomerChanges):
    email: types.Email


class NewCard(CamelBody):
    payment_method: PaymentMethod
    make_default: bool = True


class NewCredit(CamelBody):
    amount: Annotated[int, Meta(ge=1, le=types.LARGEST_SAFE_INTEGER)]
    currency: Currency
    expires_at: types.Moment | None = None
    note: ShortText = ""


class Balance(CamelBody):
    amount: types.Money
    currency: Currency


class Revocation(CamelBody):
    note: ShortText = ""


class CustomerQuery(DatedQuery, rename="camel"):
    search: str = ""
    sort_by: Literal["email", "totalSpent", "orderCount", "createdAt"] = "createdAt"
    sort_order: Direction = "desc"


class CreditQuery(PageQuery):
    currency: Currency = "USD"


class AddressAnswer(CamelAnswer):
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
    total_spent: int
    order_count: int
    external_id: str | None
    company: str
    tax_id: str
    tax_exempt: bool = False
    tax_exempt_reason: str = ""
    invoice_emails: list[str] = []
    billing: AddressAnswer
    metadata: dict[str, str]
    erased_at: Timestamp | None = None
    created_at: Timestamp


class CardAnswer(CamelAnswer):
    id: str
    brand: str
    last_four: str
    exp_month: int
    exp_year: int


class PortalSession(CamelAnswer):
    url: str
    expires_at: Timestamp


class LedgerAnswer(CamelAnswer):
    id: str
    kind: str
    amount: int
    currency: str
    expires_at: Timestamp | None
    invoice_id: str | None
    grant_id: str | None = None
    note: str
    created_at: Timestamp


class BalanceAnswer(CamelAnswer):
    amount: int
    currency: str


class CreditPage(Page[LedgerAnswer]):
    balance: int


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
        erased_at=stamp(customer.erased_at),
        created_at=stamp(customer.created_at),
    )


def present_card(card: Card) -> CardAnswer:
    return CardAnswer(
        id=card.public_id,
        brand=card.brand,
        last_four=card.last_four,
        exp_month=card.exp_month,
        exp_year=card.exp_year,
    )


def present_entry(entry: LedgerEntry) -> LedgerAnswer:
    return LedgerAnswer(
        id=entry.public_id,
        kind=entry.kind,
        amount=entry.amount,
        currency=entry.currency,
        expires_at=stamp(entry.expires_at),
        invoice_id=entry.invoice.public_id if entry.invoice else None,
        grant_id=entry.grant.public_id if entry.grant else None,
        note=entry.note,
        created_at=stamp(entry.at),
    )


class Customers(StoreApiView):
    @endpoint(Scope.CUSTOMERS_READ)
    def get(self, query: CustomerQuery) -> Page[CustomerAnswer]:
        """List customers"""
        customers = customers_with_spending().filter(
            matching(query.search), query.within("created_at"), store=self.store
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
        """Erase a person

        Refused while they have a live subscription or an unpaid invoice. Issued documents stay as they are.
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
        """Save a card that the gateway already holds"""
        customer = self.find(Customer.objects, customer_id)
        return present_card(
            add_card(customer, body.payment_method, self.store.now(), make_default=body.make_default)
        )


class CardDetail(StoreApiView):
    @endpoint(Scope.CUSTOMERS_WRITE)
    def delete(self, customer_id: str, payment_method_id: str) -> Deleted:
        """Remove a payment method

        It is never charged again. Subscriptions that had it use the customer's default.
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
        return PortalSession(url=url, expires_at=stamp(timezone.now() + SIGN_IN_LINK_LIFE))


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
        """Grant prepaid credit"""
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
        """Take back what is left of a grant"""
        grant = self.find(self.find(Customer.objects, customer_id).ledger.all(), grant_id)
        return present_entry(revoke_credit(grant, self.store.now(), body.note))


class CreditBalance(StoreApiView):
    @endpoint(Scope.CUSTOMERS_WRITE)
    def put(self, customer_id: str, body: Balance) -> BalanceAnswer:
        """Set a customer's credit balance

        It grants what is missing, or revokes what is too much, from the grant that expires last.
        """
        set_credit_balance(
            self.find(Customer.objects, customer_id), body.amount, body.currency, self.store.now()
        )
        return BalanceAnswer(amount=body.amount, currency=body.currency.upper())
