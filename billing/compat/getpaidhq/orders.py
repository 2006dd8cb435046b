from collections.abc import Sequence
from typing import Annotated

from django.db.models import Min
from msgspec import Meta

from billing.api.shapes import CouponCode, PaymentMethod
from billing.compat.getpaidhq.base import GetPaidHqView, Listing, ListQuery, listing
from billing.compat.getpaidhq.customers import (
    CustomerAnswer,
    CustomerFields,
    NewPaymentMethod,
    present_customer,
)
from billing.compat.getpaidhq.prices import PriceAnswer, present_price
from billing.compat.getpaidhq.subscriptions import SubscriptionAnswer, present_subscription
from billing.compat.translation import SUBSCRIPTION_SETTINGS, stamp
from billing.gateways.manual import ManualGateway
from billing.gateways.selection import card_gateway
from billing.invoicing.listings import subscriptions_in_full
from billing.selling.cards import add_card, card_named
from billing.selling.purchases import check_pending, complete_order, place_order
from catalog.foundation.refusals import Invalid, NotFound
from catalog.models import Price
from catalog.prices import item_prices
from catalog.stores.api.endpoints import endpoint
from catalog.stores.api.types import (
    Answer,
    Body,
    Count,
    Currency,
    Email,
    Id,
    Ignored,
    Metadata,
    Name,
    Timestamp,
    Unsupported,
)
from catalog.stores.tokens import Scope
from subscriptions.customers import customer_with_email
from subscriptions.models import Customer, Subscription


class Buyer(CustomerFields):
    id: Id | None = None
    email: Email | None = None


class CartItem(Body):
    product_id: Id
    price_id: Id
    quantity: Count


class Cart(Body):
    currency: Currency | None = None
    items: Annotated[list[CartItem], Meta(min_length=1, max_length=50)]


class NewOrder(Body):
    customer: Buyer
    psp_id: Annotated[Name, Meta(description="sandbox or stripe, whichever the store has, or manual.")]
    cart: Cart
    payment_method_id: PaymentMethod | None = None
    coupon_code: CouponCode | None = None
    metadata: Metadata = {}
    options: Ignored = None
    session_id: Unsupported | None = None
    upfront_invoice: Unsupported | None = None


class Completion(Body):
    payment_method_id: PaymentMethod | None = None
    payment_method: NewPaymentMethod | None = None
    metadata: Ignored = None
    payment: Unsupported | None = None


class ItemAnswer(Answer):
    id: str
    product_id: str
    price_id: str
    price: PriceAnswer
    description: str
    quantity: int
    total: int


class OrderAnswer(Answer):
    id: str
    reference: str
    status: str
    currency: str
    total: Annotated[int, Meta(description="The fixed fees, before discount and tax.")]
    customer_id: str
    customer: CustomerAnswer
    items: list[ItemAnswer]
    metadata: dict[str, str]
    created_at: Timestamp


class PlacedOrder(Answer):
    order: OrderAnswer
    invoice: Annotated[None, Meta(description="Nothing is invoiced until the order is completed.")] = None


def present_order(subscriptions: Sequence[Subscription]) -> OrderAnswer:
    first = subscriptions[0]
    started = any(subscription.has_started for subscription in subscriptions)
    pending = any(subscription.status == Subscription.Status.PENDING for subscription in subscriptions)
    items = [
        ItemAnswer(
            id=item.public_id,
            product_id=item.price.product.public_id,
            price_id=item.price.public_id,
            price=present_price(item.price),
            description=item.description,
            quantity=item.quantity,
            total=item.amount,
        )
        for subscription in subscriptions
        for item in subscription.items.all()
        if item.price
    ]
    return OrderAnswer(
        id=first.order_id,
        reference=first.order_id,
        status="pending" if pending else "completed" if started else "cancelled",
        currency=first.currency,
        total=sum(item.total for item in items),
        customer_id=first.customer.public_id,
        customer=present_customer(first.customer),
        items=items,
        metadata=first.metadata,
        created_at=stamp(first.created_at),
    )


class OrderView(GetPaidHqView):
    field_names = {"items": "cart.items", "email": "customer.email"}

    def order(self, order_id: str) -> list[Subscription]:
        subscriptions = list(
            subscriptions_in_full().filter(store=self.store, order_id=order_id).order_by("pk")
        )
        if not subscriptions:
            raise NotFound(f"order '{order_id[:64]}' not found")
        return subscriptions


class Orders(OrderView):
    def items(self, cart: Cart) -> list[tuple[Price, int]]:
        prices = [self.find(item_prices(), item.price_id) for item in cart.items]
        for index, (item, price) in enumerate(zip(cart.items, prices, strict=True)):
            if item.product_id != price.product.public_id:
                raise Invalid("is not the product of that price", f"cart.items[{index}].product_id")
            if (cart.currency or price.currency).upper() != price.currency:
                raise Invalid(f"must be that of the price '{price.public_id}'", "cart.currency")
        return [(price, item.quantity) for item, price in zip(cart.items, prices, strict=True)]

    def customer(self, buyer: Buyer) -> Customer:
        fields = buyer.fields()
        if buyer.id:
            customer = self.find(Customer.objects, buyer.id)
        elif buyer.email:
            customer = customer_with_email(self.store, buyer.email, **fields)
        else:
            raise Invalid("needs an id or an email", "customer")
        # An order never changes a known customer, and these two decide the tax and whose usage is billed.
        if buyer.billing_address and fields["address"] != customer.address:
            raise Invalid(
                "differs from this customer's; change the customer first", "customer.billing_address"
            )
        if buyer.external_id not in ("", customer.external_id):
            raise Invalid("differs from this customer's; change the customer first", "customer.external_id")
        return customer

    @endpoint(Scope.ORDERS_READ)
    def get(self, query: ListQuery) -> Listing[OrderAnswer]:
        """List orders"""
        ordered = Subscription.objects.filter(store=self.store).exclude(order_id="")
        firsts = Subscription.objects.filter(
            pk__in=ordered.values("order_id").annotate(first=Min("pk")).values("first")
        )
        return listing(firsts, query, lambda first: present_order(self.order(first.order_id)))

    @endpoint(Scope.ORDERS_WRITE, calls_gateway=True)
    def post(self, body: NewOrder) -> PlacedOrder:
        """Place an order

        It makes one pending subscription for each billing cadence in the cart.
        """
        by_transfer, now = body.psp_id == ManualGateway.name, self.store.now()
        if not by_transfer and body.psp_id != (name := card_gateway(self.store).name):
            raise Invalid(f"must be {name} or {ManualGateway.name}", "psp_id")
        items, customer = self.items(body.cart), self.customer(body.customer)
        card = card_named(customer, body.payment_method_id, now) if body.payment_method_id else None
        settings = {
            **SUBSCRIPTION_SETTINGS,
            "by_transfer": by_transfer,
            "card": card,
            "metadata": body.metadata,
        }
        return PlacedOrder(
            order=present_order(self.order(place_order(customer, items, settings, body.coupon_code, now)))
        )


class OrderDetail(OrderView):
    @endpoint(Scope.ORDERS_READ)
    def get(self, order_id: str) -> OrderAnswer:
        """Read an order"""
        return present_order(self.order(order_id))


class Complete(OrderView):
    @endpoint(Scope.ORDERS_WRITE, calls_gateway=True)
    def post(self, order_id: str, body: Completion) -> OrderAnswer:
        """Complete an order

        Its subscriptions start now, and their fixed fees are charged.
        """
        subscriptions = self.order(order_id)
        now = self.store.now()
        card = None
        check_pending(subscriptions)
        customer = subscriptions[0].customer
        if body.payment_method_id:
            card = card_named(customer, body.payment_method_id, now)
        elif body.payment_method:
            card = add_card(
                customer, body.payment_method.token, now, make_default=body.payment_method.is_default
            )
        complete_order(order_id, card, now)
        return present_order(self.order(order_id))


class OrderSubscriptions(OrderView):
    @endpoint(Scope.SUBSCRIPTIONS_READ)
    def get(self, order_id: str) -> list[SubscriptionAnswer]:
        """List an order's subscriptions"""
        return [present_subscription(subscription) for subscription in self.order(order_id)]
