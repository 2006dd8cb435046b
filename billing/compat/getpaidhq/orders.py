"""GetPaidHQ's routes for orders.

An order has no table of its own. It is the set of subscriptions that share an `order_id`.
"""

from collections.abc import Sequence
from typing import Annotated

from django.db.models import Min
from msgspec import Meta

from billing.api.shapes import CouponCode, PaymentMethod
from billing.compat.getpaidhq.base import GetPaidHqView, Listing, ListQuery, paginate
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
from billing.selling.cards import add_card, find_or_add_card
from billing.selling.orders import complete_order, place_order, require_pending_order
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
from subscriptions.customers import get_or_create_by_email
from subscriptions.models import Customer, Subscription


class Buyer(CustomerFields):
    """The customer of an order, which needs an `id` or an `email`.

    The other fields are used to create a new customer. An order never changes an existing customer: a
    different `billing_address` or `external_id` is refused, and the rest are ignored.
    """

    id: Id | None = None
    """The id of an existing customer. Send this or `email`. If you send both, `email` is ignored."""
    email: Email | None = None
    """The customer's email address, which is required if there is no `id`. The store's first customer with
    this address is used, or else a new customer is created.
    """


class CartItem(Body):
    """One price in a cart."""

    product_id: Id
    """The product that the price belongs to."""
    price_id: Id
    """The price to subscribe to."""
    quantity: Count
    """How many units to bill, such as seats. It must be 1 for a metered price."""


class Cart(Body):
    """The prices that an order subscribes to."""

    currency: Currency | None = None
    """The prices set the currency. If you send this, it must match theirs."""
    items: Annotated[list[CartItem], Meta(min_length=1, max_length=50)]
    """The prices, which must all have the same currency. Those with the same billing interval share a
    subscription.
    """


class NewOrder(Body):
    """An order to place."""

    customer: Buyer
    """Who is ordering. Send the `id` of an existing customer, or an `email` to find or create one."""
    psp_id: Name
    """How the order is paid. For a card, send `sandbox` in a sandbox and `stripe` in a live store. For
    invoices that are paid by transfer, send `manual`.
    """
    cart: Cart
    """The prices to subscribe to."""
    payment_method_id: PaymentMethod | None = None
    """The card to charge. It is the id of one of the customer's saved payment methods (`pmm_...`), or a card
    to save for them: a test card such as `pm_card_ok` in a sandbox, and otherwise the id of a Stripe payment
    method. You can instead give the card when you complete the order.
    """
    coupon_code: CouponCode | None = None
    """The code of a coupon to apply. All the prices in the cart must then have the same billing interval."""
    metadata: Metadata = {}
    """Your own keys and values, which are stored on each of the order's subscriptions."""
    options: Ignored = None
    session_id: Unsupported | None = None
    """Checkout sessions are not supported: send the `cart`. Only an empty value is accepted."""
    upfront_invoice: Unsupported | None = None
    """Not supported: nothing is invoiced until the order is completed. Only an empty value is accepted."""


class Completion(Body):
    """The card for an order.

    Send `payment_method_id` or `payment_method`, unless the order was placed with a card or with the `psp_id`
    `manual`. The customer's default card is not enough.
    """

    payment_method_id: PaymentMethod | None = None
    """The card to charge. It is the id of one of the customer's saved payment methods (`pmm_...`), or a card
    to save for them: a test card such as `pm_card_ok` in a sandbox, and otherwise the id of a Stripe payment
    method. Send this or `payment_method` if the order is paid by card and has none yet.
    """
    payment_method: NewPaymentMethod | None = None
    """A card to save for the customer and to charge. It is ignored if you also send `payment_method_id`."""
    metadata: Ignored = None
    payment: Unsupported | None = None
    """Recording a payment that was made elsewhere is not supported. Only an empty value is accepted."""


class ItemAnswer(Answer):
    """One price of an order."""

    id: str
    product_id: str
    price_id: str
    price: PriceAnswer
    """The price that was ordered."""
    description: str
    """The item's name on invoices."""
    quantity: int
    """How many units are billed. It is always 1 for a metered price."""
    total: int
    """The item's fee for one period, before any discount, in minor units. It is 0 for a metered price."""


class OrderAnswer(Answer):
    """An order, which has one subscription for each billing interval in its cart."""

    id: str
    reference: str
    """Always equal to `id`."""
    status: str
    """`pending` until the order is `completed`, or `cancelled` if all its subscriptions were cancelled before
    they started.
    """
    currency: str
    """The currency's three-letter code."""
    total: int
    """The sum of the items' fees for one period, before discount and tax, in minor units. It includes no
    usage.
    """
    customer_id: str
    customer: CustomerAnswer
    """The customer who is billed."""
    items: list[ItemAnswer]
    """The current items of the order's subscriptions."""
    metadata: dict[str, str]
    """Your own keys and values, as they now are on the order's first subscription."""
    created_at: Timestamp


class PlacedOrder(Answer):
    """The outcome of placing an order."""

    order: OrderAnswer
    """The new order, which is `pending`."""
    invoice: None = None
    """Always null, because nothing is invoiced until the order is completed."""


def present_order(subscriptions: Sequence[Subscription]) -> OrderAnswer:
    """Builds the answer for an order from its subscriptions, which must be in order of creation."""
    first = subscriptions[0]
    if any(subscription.status == Subscription.Status.PENDING for subscription in subscriptions):
        status = "pending"
    elif any(subscription.has_started for subscription in subscriptions):
        status = "completed"
    else:
        status = "cancelled"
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
        status=status,
        currency=first.currency,
        total=sum(item.total for item in items),
        customer_id=first.customer.public_id,
        customer=present_customer(first.customer),
        items=items,
        metadata=first.metadata,
        created_at=stamp(first.created_at),
    )


class OrderView(GetPaidHqView):
    """The base of the routes under `/orders`."""

    field_names = {"items": "cart.items", "email": "customer.email"}

    def order(self, order_id: str) -> list[Subscription]:
        """Returns the subscriptions of one of this store's orders, oldest first, or raises `NotFound`."""
        subscriptions = list(
            subscriptions_in_full().filter(store=self.store, order_id=order_id).order_by("pk")
        )
        if not subscriptions:
            raise NotFound(f"order '{order_id[:64]}' not found")
        return subscriptions


class Orders(OrderView):
    def items(self, cart: Cart) -> list[tuple[Price, int]]:
        """Returns the cart's prices with their quantities. Refuses a product or a currency that is not the
        price's.
        """
        prices = [self.find(item_prices(), item.price_id) for item in cart.items]
        for index, (item, price) in enumerate(zip(cart.items, prices, strict=True)):
            if item.product_id != price.product.public_id:
                raise Invalid("is not the product of that price", f"cart.items[{index}].product_id")
            if (cart.currency or price.currency).upper() != price.currency:
                raise Invalid(f"must be that of the price '{price.public_id}'", "cart.currency")
        return [(price, item.quantity) for item, price in zip(cart.items, prices, strict=True)]

    def customer(self, buyer: Buyer) -> Customer:
        """Returns the customer whom the order names by id or email. An unknown email creates a customer."""
        fields = buyer.fields()
        if buyer.id:
            customer = self.find(Customer.objects, buyer.id)
        elif buyer.email:
            customer = get_or_create_by_email(self.store, buyer.email, **fields)
        else:
            raise Invalid("needs an id or an email", "customer")
        # An order never changes an existing customer. The address decides the tax, and the external id decides
        # whose usage is billed, so a different value of either is refused rather than ignored.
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
        # Each order is listed by its first subscription.
        firsts = Subscription.objects.filter(
            pk__in=ordered.values("order_id").annotate(first=Min("pk")).values("first")
        )
        return paginate(firsts, query, lambda first: present_order(self.order(first.order_id)))

    @endpoint(Scope.ORDERS_WRITE, calls_gateway=True)
    def post(self, body: NewOrder) -> PlacedOrder:
        """Place an order

        This creates one pending subscription for each billing interval in the cart, such as one for the monthly
        prices and one for the yearly. Nothing starts or is charged until the order is completed.
        """
        by_transfer, now = body.psp_id == ManualGateway.name, self.store.now()
        if not by_transfer:
            gateway_name = card_gateway(self.store).name
            if body.psp_id != gateway_name:
                raise Invalid(f"must be {gateway_name} or {ManualGateway.name}", "psp_id")
        items, customer = self.items(body.cart), self.customer(body.customer)
        card = find_or_add_card(customer, body.payment_method_id, now) if body.payment_method_id else None
        settings = {
            **SUBSCRIPTION_SETTINGS,
            "by_transfer": by_transfer,
            "card": card,
            "metadata": body.metadata,
        }
        order_id = place_order(customer, items, settings, body.coupon_code, now)
        return PlacedOrder(order=present_order(self.order(order_id)))


class OrderDetail(OrderView):
    @endpoint(Scope.ORDERS_READ)
    def get(self, order_id: str) -> OrderAnswer:
        """Read an order"""
        return present_order(self.order(order_id))


class Complete(OrderView):
    @endpoint(Scope.ORDERS_WRITE, calls_gateway=True)
    def post(self, order_id: str, body: Completion) -> OrderAnswer:
        """Complete an order

        The order's subscriptions start now, and their fixed fees are invoiced unless they start with a trial.
        """
        subscriptions = self.order(order_id)
        now = self.store.now()
        card = None
        require_pending_order(subscriptions)
        customer = subscriptions[0].customer
        if body.payment_method_id:
            card = find_or_add_card(customer, body.payment_method_id, now)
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
