"""The checkout routes, which need no token."""

from contextlib import suppress
from decimal import Decimal
from typing import Annotated

from django.conf import settings
from django.utils.text import slugify
from msgspec import Meta
from msgspec.structs import replace

from billing.api.shapes import CouponCode, PaymentMethod, TaxId
from billing.bill import Bill, Kind
from billing.models import Attempt, Checkout
from billing.notices.links import checkout_url
from billing.selling.checkout import create_checkout, estimate_checkout, pay_checkout
from catalog.foundation.refusals import Invalid, NotFound, Refusal
from catalog.models import Product
from catalog.numbers import decimal_text
from catalog.products import undeleted_products
from catalog.stores.api.authentication import Caller
from catalog.stores.api.bodies import LARGEST_PUBLIC_BODY
from catalog.stores.api.endpoints import Endpoint, endpoint
from catalog.stores.api.errors import Unauthenticated
from catalog.stores.api.rate_limits import client_address
from catalog.stores.api.store_api import SnakeCaseView
from catalog.stores.api.types import Answer, Body, CamelAnswer, Country, Email, Id, Name, ShortText, text
from catalog.stores.models import Store
from catalog.stores.tokens import Scope
from subscriptions.models import Customer
from subscriptions.offers import Offer
from subscriptions.parties import Address, Buyer
from usage.ingest.decoding import EventMetadata

Url = Annotated[str, text(2048)]


class Declined(Refusal):
    """The card was declined in a sandbox checkout. It answers 402."""


class CheckoutItem(Body):
    product_id: Id
    """The product to subscribe to. It must be on sale, and without a trial its price must be at least 100
    minor units.
    """
    quantity: Annotated[int, Meta(ge=1, le=999)]
    """The number of seats. The base fee is charged for each."""
    variant_id: None = None
    """Products have no variants, so this must be null or left out."""


class BillingAddress(Body):
    """The buyer's address. Its country and state decide the tax."""

    line1: Name
    """The street address."""
    line2: ShortText | None = None
    """A second line of the address."""
    city: Name
    """The city or town."""
    state: ShortText
    """The state or region, by its ISO code or name. It may be empty."""
    postal_code: ShortText
    """The postal code. It may be empty."""
    country: Country
    """The ISO 3166 country code, such as `GB`."""

    @property
    def address(self) -> Address:
        return Address(
            self.line1, self.line2 or "", "", self.city, self.state, self.postal_code, self.country
        )


class CheckoutCustomer(Body):
    """The buyer's details."""

    name: Name
    """The buyer's name, for invoices."""
    email: Email
    """The buyer's email. If a customer already has it, the subscription joins that customer."""
    billing: BillingAddress | None = None
    """The buyer's address. Without it, the answer's total has no tax."""


class Cart(Body):
    """The fields that a checkout and an estimate share."""

    items: Annotated[list[CheckoutItem], Meta(min_length=1, max_length=10)]
    """The product to buy. The list must have exactly one item."""
    coupon_code: CouponCode | None = None
    """The code of a coupon to apply."""
    tax_id: TaxId | None = None
    """The buyer's tax or VAT number. It is printed on invoices, and can bring the EU's reverse charge."""


class NewCheckout(Cart):
    """A new checkout."""

    customer: CheckoutCustomer | None = None
    """The buyer's details. Without these or a `customer_id`, the hosted page asks for them."""
    customer_id: Id | None = None
    """An existing customer to check out for. It needs a token with the scope `CUSTOMERS_WRITE`."""
    title: ShortText | None = None
    """A heading for the hosted page."""
    description: Annotated[str, text(2000)] | None = None
    """A text for the hosted page."""
    metadata: EventMetadata | None = None
    """Up to 20 keys of your own. They become the subscription's metadata, and appear in its webhooks."""
    return_url: Url | None = None
    """The http or https address that the buyer is sent to after paying."""
    cancel_url: Url | None = None
    """The http or https address that the buyer can go back to without paying."""


class NewEstimate(Cart):
    """A purchase to estimate the first payment of."""

    country: Country
    """The buyer's ISO 3166 country code, which decides the tax."""
    state: ShortText | None = None
    """The buyer's state or region, in case it has a tax rate of its own."""


class Payment(Body):
    payment_method: PaymentMethod
    """The sandbox card: `pm_card_ok`, `pm_card_declined`, `pm_card_authentication_required` or
    `pm_card_lost_reply`.
    """


class Merchant(Answer):
    """The store that is selling."""

    id: str
    name: str
    handle: str
    """The store's name as a URL slug."""


class ItemAnswer(Answer):
    name: str
    amount: int
    """The product's base fee for one seat, in minor units."""
    quantity: int
    """The number of seats."""
    image: None = None
    """Always null, for compatibility with Pandabase."""


class CouponSummary(Answer):
    code: str
    discount_amount: int = 0
    """What the coupon takes off the first payment, in minor units."""


class CheckoutAnswer(Answer):
    """A checkout that is waiting to be paid."""

    id: str
    checkout_url: str
    """The hosted page to send the buyer to."""
    pay_redirect_url: str
    """The same as `checkout_url`, for compatibility with Pandabase."""
    merchant: Merchant
    currency: str
    amount: int
    """The first base fee for all seats, in minor units, before any discount. It is 0 with a trial."""
    discount_amount: int
    """What the coupon takes off, in minor units."""
    tax_amount: int
    """The tax, in minor units. It changes if the buyer gives another address on the hosted page."""
    total_amount: int
    """What the buyer pays now, in minor units, with tax."""
    items: list[ItemAnswer]
    expires_at: int
    """When the checkout can no longer be paid, as Unix time in milliseconds."""
    title: str | None
    """The heading that was given, or null."""
    description: str | None
    """The text that was given, or null."""
    coupon: CouponSummary | None
    """The coupon that is applied, or null."""
    metadata: dict[str, str]
    return_url: str | None
    """Where the buyer is sent after paying, or null."""
    cancel_url: str | None
    """Where the buyer can go back to without paying, or null."""


class EstimatedTax(Answer):
    rate: Decimal
    """The tax rate as a fraction: 0.19 is 19%."""
    amount: int
    """The tax, in minor units."""


class EstimateAnswer(Answer):
    """What a checkout's first payment would be."""

    merchant: Merchant
    currency: str
    subtotal: int
    """The first base fee for all seats as listed, in minor units, before any discount. It is 0 with
    a trial.
    """
    discount: int
    """What the coupon takes off, in minor units."""
    tax: EstimatedTax
    """The tax for the buyer's address."""
    total: int
    """What the buyer would pay now, in minor units, with tax."""
    items: list[ItemAnswer]
    available_payment_methods: list[str]
    """Always `["card"]`."""


class Paid(CamelAnswer):
    """The subscription that a paid checkout has started."""

    subscription_id: str
    customer_id: str


class PublicView(SnakeCaseView):
    """The base view of the checkout routes. It needs no token, and in a live store limits each IP address."""

    statuses = {**SnakeCaseView.statuses, Declined: 402}
    field_names = {"email": "customer.email"}
    largest_body = LARGEST_PUBLIC_BODY

    def admit(self, endpoint: Endpoint, store_id: str | None) -> None:
        store = Store.objects.filter(public_id=store_id).first()
        if store is None:
            raise NotFound("store not found")
        self.store, self.caller = store, Caller("", "", [], store)
        with suppress(Unauthenticated):  # No token is needed here, so a bad one is ignored.
            caller = self.authenticate_caller()
            if caller.store == store:
                self.caller = caller
        if not store.sandbox:
            address = client_address(self.request._request)
            self.enforce_rate_limit(
                f"checkout:{store.pk}:{address}", settings.RATE_LIMIT_CHECKOUT, 60, "GlobalResource"
            )

    def only_item(self, cart: Cart) -> tuple[Product, int]:
        if len(cart.items) > 1:
            raise Invalid("must hold exactly one item: a subscription is checked out alone", "items")
        return self.find(undeleted_products(), cart.items[0].product_id), cart.items[0].quantity

    def merchant(self) -> Merchant:
        return Merchant(id=self.store.public_id, name=self.store.name, handle=slugify(self.store.name))


def _items(offer: Offer) -> list[ItemAnswer]:
    return [ItemAnswer(name=offer.title, amount=offer.base_amount, quantity=offer.quantity)]


def _discount(bill: Bill) -> int:
    return -bill.amount_of(Kind.DISCOUNT)


class Checkouts(PublicView):
    @endpoint(None, status=201)
    def post(self, body: NewCheckout) -> CheckoutAnswer:
        """Start a checkout

        Send the buyer to `checkout_url`. A checkout lasts up to 6 hours, and can be paid once.

        No token is needed. If you send one that has `CUSTOMERS_WRITE`, the buyer that you name counts as
        verified, and can use that customer's account credit and default card. So send it only for a user who
        has signed in.
        """
        verified = bool(body.customer_id or (body.customer and Scope.CUSTOMERS_WRITE in self.caller.scopes))
        if body.customer_id and not self.caller.token_id:
            raise Unauthenticated("needs a token of this store", "customer_id")
        if verified:
            self.require(Scope.CUSTOMERS_WRITE)
        customer = self.find(Customer.objects, body.customer_id) if body.customer_id else None
        buyer = customer.buyer if customer else None
        if buyer and body.tax_id:
            buyer = replace(buyer, tax_id=body.tax_id)
        if body.customer:
            address = body.customer.billing.address if body.customer.billing else Address()
            buyer = Buyer(body.customer.name, body.customer.email, address, body.tax_id or "")
        details = {
            name: getattr(body, name) or ""
            for name in ("tax_id", "title", "description", "return_url", "cancel_url")
        }
        product, quantity = self.only_item(body)
        checkout = create_checkout(
            product,
            quantity,
            buyer,
            body.coupon_code,
            self.store.now(),
            metadata=body.metadata or {},
            vouched=verified,
            customer=customer,
            **details,
        )
        bill, url = checkout.bill, checkout_url(checkout)
        return CheckoutAnswer(
            id=checkout.public_id,
            checkout_url=url,
            pay_redirect_url=url,
            merchant=self.merchant(),
            currency=checkout.offer.currency,
            amount=bill.amount_of(Kind.FEE),
            discount_amount=_discount(bill),
            tax_amount=bill.tax_amount,
            total_amount=bill.total,
            items=_items(checkout.offer),
            expires_at=int(checkout.expires_at.timestamp()) * 1000,
            title=body.title,
            description=body.description,
            coupon=CouponSummary(code=checkout.coupon.code, discount_amount=_discount(bill))
            if checkout.coupon
            else None,
            metadata=checkout.metadata,
            return_url=body.return_url,
            cancel_url=body.cancel_url,
        )


class CheckoutEstimate(PublicView):
    @endpoint(None)
    def post(self, body: NewEstimate) -> EstimateAnswer:
        """Estimate a checkout's total

        It works out the first payment, with discount and tax, and creates nothing.
        """
        address = Address(country=body.country, region=body.state or "")
        estimate = estimate_checkout(
            *self.only_item(body), address, body.coupon_code, self.store.now(), tax_id=body.tax_id or ""
        )
        bill = estimate.bill
        return EstimateAnswer(
            merchant=self.merchant(),
            currency=estimate.offer.currency,
            subtotal=bill.amount_of(Kind.FEE),
            discount=_discount(bill),
            tax=EstimatedTax(rate=Decimal(decimal_text(bill.terms.tax_rate)), amount=bill.tax_amount),
            total=bill.total,
            items=_items(estimate.offer),
            available_payment_methods=["card"],
        )


class PayCheckout(PublicView):
    def admit(self, endpoint: Endpoint, store_id: str | None) -> None:
        super().admit(endpoint, store_id)
        if not self.store.sandbox:
            raise NotFound("this route exists only in a sandbox store")

    @endpoint(None, calls_gateway=True)
    def post(self, checkout_id: str, body: Payment) -> Paid:
        """Pay a sandbox checkout

        The checkout must already have a buyer, from its `customer` or `customer_id`. A decline answers 402,
        and the checkout can then be paid with another card. A live store answers 404.
        """
        attempt = pay_checkout(
            self.find(Checkout.objects, checkout_id), body.payment_method, self.store.now()
        )
        if attempt.status != Attempt.Status.SUCCEEDED or attempt.subscription is None:
            raise Declined(f"{attempt.message} ({attempt.code})")
        subscription = attempt.subscription
        return Paid(subscription_id=subscription.public_id, customer_id=subscription.customer.public_id)
