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
from catalog.numbers import plain
from catalog.products import listed_products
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
    pass


class CheckoutItem(Body):
    product_id: Id
    quantity: Annotated[int, Meta(ge=1, le=999)]
    variant_id: None = None


class BillingAddress(Body):
    line1: Name
    line2: ShortText | None = None
    city: Name
    state: ShortText
    postal_code: ShortText
    country: Country

    @property
    def address(self) -> Address:
        return Address(
            self.line1, self.line2 or "", "", self.city, self.state, self.postal_code, self.country
        )


class CheckoutCustomer(Body):
    name: Name
    email: Email
    billing: BillingAddress | None = None


class Cart(Body):
    items: Annotated[list[CheckoutItem], Meta(min_length=1, max_length=10)]
    coupon_code: CouponCode | None = None
    tax_id: TaxId | None = None


class NewCheckout(Cart):
    customer: CheckoutCustomer | None = None
    customer_id: Annotated[Id, Meta(description="Needs a token with `CUSTOMERS_WRITE`.")] | None = None
    title: ShortText | None = None
    description: Annotated[str, text(2000)] | None = None
    metadata: EventMetadata | None = None
    return_url: Url | None = None
    cancel_url: Url | None = None


class NewEstimate(Cart):
    country: Country
    state: ShortText | None = None


class Payment(Body):
    payment_method: PaymentMethod


class Merchant(Answer):
    id: str
    name: str
    handle: str


class ItemAnswer(Answer):
    name: str
    amount: int
    quantity: int
    image: None = None


class CouponSummary(Answer):
    code: str
    discount_amount: int = 0


class CheckoutAnswer(Answer):
    id: str
    checkout_url: str
    pay_redirect_url: str
    merchant: Merchant
    currency: str
    amount: int
    discount_amount: int
    tax_amount: int
    total_amount: int
    items: list[ItemAnswer]
    expires_at: Annotated[int, Meta(description="Unix time in milliseconds.")]
    title: str | None
    description: str | None
    coupon: CouponSummary | None
    metadata: dict[str, str]
    return_url: str | None
    cancel_url: str | None


class EstimatedTax(Answer):
    rate: Annotated[Decimal, Meta(description="A fraction.")]
    amount: int


class EstimateAnswer(Answer):
    merchant: Merchant
    currency: str
    subtotal: int
    discount: int
    tax: EstimatedTax
    total: int
    items: list[ItemAnswer]
    available_payment_methods: list[str]


class Paid(CamelAnswer):
    subscription_id: str
    customer_id: str


class PublicView(SnakeCaseView):
    statuses = {**SnakeCaseView.statuses, Declined: 402}
    field_names = {"email": "customer.email"}
    largest_body = LARGEST_PUBLIC_BODY

    def admit(self, endpoint: Endpoint, store_id: str | None) -> None:
        store = Store.objects.filter(public_id=store_id).first()
        if store is None:
            raise NotFound("store not found")
        self.store, self.caller = store, Caller("", "", [], store)
        with suppress(Unauthenticated):  # A token is not needed here, so a bad one is no fault.
            if (caller := self.identify()).store == store:
                self.caller = caller
        if not store.sandbox:
            address = client_address(self.request._request)
            self.limit(f"checkout:{store.pk}:{address}", settings.RATE_LIMIT_CHECKOUT, 60, "GlobalResource")

    def only_item(self, cart: Cart) -> tuple[Product, int]:
        if len(cart.items) > 1:
            raise Invalid("must hold exactly one item: a subscription is checked out alone", "items")
        return self.find(listed_products(), cart.items[0].product_id), cart.items[0].quantity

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

        Send the customer to `checkout_url`. It lasts 6 hours and can be paid once.
        A token with `CUSTOMERS_WRITE` vouches for the buyer that it names: send one only for a signed-in user.
        """
        vouched = bool(body.customer_id or (body.customer and Scope.CUSTOMERS_WRITE in self.caller.scopes))
        if body.customer_id and not self.caller.token_id:
            raise Unauthenticated("needs a token of this store", "customer_id")
        if vouched:
            self.require(Scope.CUSTOMERS_WRITE)
        customer = self.find(Customer.objects, body.customer_id) if body.customer_id else None
        buyer = customer.buyer if customer else None
        if buyer and body.tax_id:
            buyer = replace(buyer, tax_id=body.tax_id)
        if who := body.customer:
            buyer = Buyer(
                who.name, who.email, who.billing.address if who.billing else Address(), body.tax_id or ""
            )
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
            vouched=vouched,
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
        """Estimate a checkout's total"""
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
            tax=EstimatedTax(rate=Decimal(plain(bill.terms.tax_rate)), amount=bill.tax_amount),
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

        A decline answers 402, and the checkout can then be paid with another card.
        """
        attempt = pay_checkout(
            self.find(Checkout.objects, checkout_id), body.payment_method, self.store.now()
        )
        if attempt.status != Attempt.Status.SUCCEEDED or attempt.subscription is None:
            raise Declined(f"{attempt.message} ({attempt.code})")
        subscription = attempt.subscription
        return Paid(subscription_id=subscription.public_id, customer_id=subscription.customer.public_id)
