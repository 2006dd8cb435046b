"""The Store API's routes for products."""

from typing import Annotated, Any, Literal

from django.utils.text import slugify
from msgspec import UNSET, UnsetType

from catalog.api.shapes import IntervalCount, TrialDays, Zone
from catalog.models import Interval, Product
from catalog.products import (
    create_product,
    delete_product,
    permanent_checkout_url,
    undeleted_products,
    update_product,
)
from catalog.stores.api.endpoints import endpoint
from catalog.stores.api.store_api import Deleted, Direction, Page, PageQuery, StoreApiView, paginate, sort
from catalog.stores.api.types import (
    CamelAnswer,
    CamelBody,
    Currency,
    Metadata,
    Money,
    Name,
    Timestamp,
    format_timestamp,
    given,
    text,
)
from catalog.stores.tokens import Scope

# Maps a request's field to the model's, where their names differ.
MODEL_FIELD_NAMES = {
    "price": "base_amount",
    "billing_interval": "interval",
    "minimum_commitment": "commitment",
}


class ProductChanges(CamelBody):
    """Changes to a product. A field that is left out stays as it is."""

    title: Name | UnsetType = UNSET
    """The product's name, on checkouts and invoices."""
    subtitle: Annotated[str, text(512)] | UnsetType | None = UNSET
    """A short line to go with the title. Null clears it."""
    description: Annotated[str, text(10_000)] | UnsetType | None = UNSET
    """A longer description. Null clears it."""
    price: Money | UnsetType = UNSET
    """The base fee for each seat, in minor units. It is billed in advance, once each billing interval."""
    type: Literal["SUBSCRIPTION"] | UnsetType = UNSET
    """The kind of product. `SUBSCRIPTION` is the only kind, so it can be left out."""
    product_type: Literal["SUBSCRIPTION"] | UnsetType = UNSET
    """Another name for `type`, for compatibility with Pandabase. It can be left out."""
    pricing_model: Product.PricingModel | UnsetType = UNSET
    """`USAGE_BASED` lets the product have meters, and must stay while it has any. The default is
    `STANDARD`.
    """
    status: Product.Status | UnsetType = UNSET
    """An `ACTIVE` product is on sale, and a `DRAFT` takes no new subscriptions. The default is `ACTIVE`."""
    fulfillment_mode: Literal["MANUAL"] | UnsetType = UNSET
    """Accepted for compatibility with Pandabase. It has no effect."""
    billing_interval: Interval | UnsetType = UNSET
    """The unit of the time that the base fee pays for."""
    billing_anchor: Literal["IMMEDIATELY"] | UnsetType = UNSET
    """Accepted for compatibility with Pandabase. It has no effect: see `anchor`."""
    interval_count: IntervalCount | UnsetType = UNSET
    """How many `billingInterval`s the base fee pays for, such as 3 for a quarter. The default is 1, and the
    most is 365 days, 260 weeks, 60 months or 5 years.
    """
    usage_interval: Literal["MONTHLY"] | UnsetType | None = UNSET
    """`MONTHLY` invoices usage each month under a longer billing interval, such as a year. With null (the
    default), usage is invoiced together with the base fee.
    """
    anchor: Product.Anchor | UnsetType = UNSET
    """Where periods begin. `START` (the default) counts from each subscription's start. `CALENDAR` follows
    calendar days, weeks, months or years in `timezone`, and prorates the first fee.
    """
    timezone: Zone | UnsetType = UNSET
    """The IANA time zone of new subscriptions' calendar periods and printed dates. The default is `UTC`."""
    tax_inclusive: bool | UnsetType = UNSET
    """Whether the product's fees and rates already include tax. By default tax is added on top."""
    in_portal: bool | UnsetType = UNSET
    """Whether customers can move to this product in the portal, if the store's `portalAllows` has `PLAN`. The
    default is false.
    """
    trial_days: TrialDays | UnsetType | None = UNSET
    """The length of the free trial, in days. Null or 0 (the default) means none."""
    currency: Currency | UnsetType = UNSET
    """The ISO 4217 code of the product's currency. It is `USD` if left out at creation, and cannot change
    afterwards.
    """
    minimum_commitment: Money | UnsetType = UNSET
    """The least that a period's usage costs, in minor units. A true-up line makes up any shortfall. It is
    copied to each new subscription. The default is 0.
    """
    metadata: Metadata | UnsetType = UNSET
    """Your own keys and values. They replace all the present ones."""

    def fields(self) -> dict[str, Any]:
        """Returns the fields that the request set, under the model's names."""
        fields = given(self, **MODEL_FIELD_NAMES)
        for only_one_value in ("type", "product_type", "billing_anchor", "fulfillment_mode"):
            fields.pop(only_one_value, None)
        # A null resets a field to its default.
        return {
            name: Product._meta.get_field(name).get_default() if value is None else value  # type: ignore[union-attr]
            for name, value in fields.items()
        }


class NewProduct(ProductChanges):
    """A new product."""

    title: Name
    """The product's name, on checkouts and invoices."""
    price: Money
    """The base fee for each seat, in minor units. It is billed in advance, once each billing interval. A
    checkout with no trial needs at least 100.
    """
    billing_interval: Interval
    """The unit of the time that the base fee pays for."""


class ProductQuery(PageQuery, rename="camel"):
    search: str = ""
    """Lists only products whose title contains this text, in any letter case."""
    status: Product.Status | None = None
    """Lists only products with this status."""
    pricing_model: Product.PricingModel | None = None
    """Lists only products with this pricing model."""
    sort_by: Literal["title", "price", "createdAt", "updatedAt"] = "createdAt"
    """The field to sort by."""
    sort_order: Direction = "desc"
    """The direction to sort in."""


class ProductAnswer(CamelAnswer):
    id: str
    title: str
    subtitle: str
    description: str
    handle: str
    """The product's code if it has one, or else its title as a URL slug."""
    price: int
    """The base fee for each seat, in minor units."""
    currency: str
    type: str = "SUBSCRIPTION"
    """Always `SUBSCRIPTION`."""
    product_type: str = "SUBSCRIPTION"
    """Always `SUBSCRIPTION`."""
    pricing_model: str
    """`USAGE_BASED` if the product can have meters, or else `STANDARD`."""
    status: str
    """`ACTIVE` if the product is on sale, or else `DRAFT`."""
    fulfillment_mode: str = "MANUAL"
    """Always `MANUAL`, for compatibility with Pandabase."""
    billing_interval: str | None
    """`DAILY`, `WEEKLY`, `MONTHLY` or `YEARLY`. It is null for a product that only groups prices, as the
    other APIs make them.
    """
    billing_anchor: str = "IMMEDIATELY"
    """Always `IMMEDIATELY`, for compatibility with Pandabase."""
    interval_count: int
    """How many `billingInterval`s the base fee pays for."""
    usage_interval: str | None = None
    """`MONTHLY` if usage is invoiced each month under a longer billing interval, or else null."""
    anchor: str = "START"
    """`START` if periods count from each subscription's start, or `CALENDAR` if they follow the calendar."""
    timezone: str = "UTC"
    """The IANA time zone that new subscriptions get."""
    tax_inclusive: bool = False
    """Whether the product's fees and rates already include tax."""
    in_portal: bool = False
    """Whether the portal offers the product as a plan to move to."""
    checkout_url: str | None = None
    """A permanent link for a pricing page, which gives each buyer a checkout of their own. It is null if the
    product is not on sale, or has no billing interval.
    """
    trial_days: int
    """The length of the free trial, in days. 0 means none."""
    minimum_commitment: int
    """The least that a period's usage costs, in minor units."""
    metadata: dict[str, str]
    compare_at_price: int | None = None
    """Always null, for compatibility with Pandabase."""
    images: list[str] = []
    """Always empty, for compatibility with Pandabase."""
    in_stock: bool = True
    """Always true, for compatibility with Pandabase."""
    minimum_price: int | None = None
    """Always null, for compatibility with Pandabase."""
    max_per_customer: int | None = None
    """Always null, for compatibility with Pandabase."""
    available_from: Timestamp | None = None
    """Always null, for compatibility with Pandabase."""
    available_until: Timestamp | None = None
    """Always null, for compatibility with Pandabase."""
    revoke_on_refund: bool = False
    """Always false, for compatibility with Pandabase."""
    options: list[str] = []
    """Always empty, for compatibility with Pandabase."""
    variants: list[str] = []
    """Always empty, for compatibility with Pandabase."""
    categories: list[str] = []
    """Always empty, for compatibility with Pandabase."""
    created_at: Timestamp
    updated_at: Timestamp


def present_product(product: Product) -> ProductAnswer:
    return ProductAnswer(
        id=product.public_id,
        title=product.title,
        subtitle=product.subtitle,
        description=product.description,
        handle=product.code or slugify(product.title),
        price=product.base_amount,
        currency=product.currency,
        pricing_model=product.pricing_model,
        status=product.status,
        billing_interval=product.interval or None,
        interval_count=product.interval_count,
        usage_interval=product.usage_interval or None,
        anchor=product.anchor,
        timezone=product.timezone,
        tax_inclusive=product.tax_inclusive,
        in_portal=product.in_portal,
        checkout_url=permanent_checkout_url(product),
        trial_days=product.trial_days,
        minimum_commitment=product.commitment,
        metadata=product.metadata,
        created_at=format_timestamp(product.created_at),
        updated_at=format_timestamp(product.updated_at),
    )


class ProductView(StoreApiView):
    field_names = {"base_amount": "price", "interval": "billingInterval", "commitment": "minimumCommitment"}


class Products(ProductView):
    @endpoint(Scope.PRODUCTS_READ)
    def get(self, query: ProductQuery) -> Page[ProductAnswer]:
        """List products"""
        products = undeleted_products().filter(store=self.store, title__icontains=query.search)
        if query.status:
            products = products.filter(status=query.status)
        if query.pricing_model:
            products = products.filter(pricing_model=query.pricing_model)
        column = {"price": "base_amount", "createdAt": "created_at", "updatedAt": "updated_at"}
        products = sort(products, column.get(query.sort_by, query.sort_by), query.sort_order)
        return paginate(products, query, present_product)

    @endpoint(Scope.PRODUCTS_WRITE, status=201)
    def post(self, body: NewProduct) -> ProductAnswer:
        """Create a product

        `price` is the base fee. To bill usage too, set `pricingModel` to `USAGE_BASED`, and then add meters.
        """
        return present_product(create_product(self.store, **body.fields()))


class ProductDetail(ProductView):
    @endpoint(Scope.PRODUCTS_READ)
    def get(self, product_id: str) -> ProductAnswer:
        """Read a product"""
        return present_product(self.find(undeleted_products(), product_id))

    @endpoint(Scope.PRODUCTS_WRITE)
    def patch(self, product_id: str, body: ProductChanges) -> ProductAnswer:
        """Change a product

        Existing subscriptions keep the base fee, commitment, interval and `taxInclusive` that they began
        with.
        """
        return present_product(update_product(self.find(undeleted_products(), product_id), **body.fields()))

    @endpoint(Scope.PRODUCTS_WRITE)
    def delete(self, product_id: str) -> Deleted:
        """Take a product off sale

        It disappears from the API's products, and its subscriptions go on renewing.
        """
        delete_product(self.find(undeleted_products(), product_id))
        return Deleted()
