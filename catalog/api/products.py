from typing import Annotated, Any, Literal

from django.utils.text import slugify
from msgspec import UNSET, Meta, UnsetType

from catalog.api.shapes import IntervalCount, TrialDays, Zone
from catalog.foundation.refusals import Invalid
from catalog.models import Interval, Product
from catalog.products import create_product, delete_product, lasting_link, listed_products, update_product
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
    given,
    stamp,
    text,
)
from catalog.stores.tokens import Scope

FIELDS = {"price": "base_amount", "billing_interval": "interval", "minimum_commitment": "commitment"}


class ProductChanges(CamelBody):
    title: Name | UnsetType = UNSET
    subtitle: Annotated[str, text(512)] | UnsetType | None = UNSET
    description: Annotated[str, text(10_000)] | UnsetType | None = UNSET
    price: Money | UnsetType = UNSET
    type: Literal["SUBSCRIPTION"] | UnsetType = UNSET
    product_type: Literal["SUBSCRIPTION"] | UnsetType = UNSET
    pricing_model: Product.PricingModel | UnsetType = UNSET
    status: Product.Status | UnsetType = UNSET
    fulfillment_mode: Literal["MANUAL"] | UnsetType = UNSET
    billing_interval: Interval | UnsetType = UNSET
    billing_anchor: Literal["IMMEDIATELY"] | UnsetType = UNSET
    interval_count: IntervalCount | UnsetType = UNSET
    usage_interval: Literal["MONTHLY"] | UnsetType | None = UNSET
    anchor: Product.Anchor | UnsetType = UNSET
    timezone: Zone | UnsetType = UNSET
    tax_inclusive: bool | UnsetType = UNSET
    in_portal: bool | UnsetType = UNSET
    trial_days: TrialDays | UnsetType | None = UNSET
    currency: Currency | UnsetType = UNSET
    minimum_commitment: Money | UnsetType = UNSET
    metadata: Metadata | UnsetType = UNSET

    def fields(self) -> dict[str, Any]:
        fields = given(self, **FIELDS)
        for only_one_value in ("type", "product_type", "billing_anchor", "fulfillment_mode"):
            fields.pop(only_one_value, None)
        # A null clears a field.
        return {
            name: Product._meta.get_field(name).get_default() if value is None else value  # type: ignore[union-attr]
            for name, value in fields.items()
        }


class NewProduct(ProductChanges):
    title: Name
    price: Money
    billing_interval: Interval


class ProductQuery(PageQuery, rename="camel"):
    search: str = ""
    status: Product.Status | None = None
    pricing_model: Product.PricingModel | None = None
    sort_by: Literal["title", "price", "createdAt", "updatedAt"] = "createdAt"
    sort_order: Direction = "desc"


class ProductAnswer(CamelAnswer):
    id: str
    title: str
    subtitle: str
    description: str
    handle: str
    price: int
    currency: str
    type: str = "SUBSCRIPTION"
    product_type: str = "SUBSCRIPTION"
    pricing_model: str
    status: str
    fulfillment_mode: str = "MANUAL"
    billing_interval: str | None
    interval_count: int
    usage_interval: str | None = None
    anchor: str = "START"
    timezone: str = "UTC"
    tax_inclusive: bool = False
    in_portal: bool = False
    checkout_url: Annotated[str | None, Meta(description="A lasting link, for a pricing page.")] = None
    trial_days: int
    minimum_commitment: int
    metadata: dict[str, str]
    # Pandabase's, for things that a subscription does not have.
    compare_at_price: int | None = None
    images: list[str] = []
    in_stock: bool = True
    minimum_price: int | None = None
    max_per_customer: int | None = None
    available_from: Timestamp | None = None
    available_until: Timestamp | None = None
    revoke_on_refund: bool = False
    options: list[str] = []
    variants: list[str] = []
    categories: list[str] = []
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
        checkout_url=lasting_link(product),
        trial_days=product.trial_days,
        minimum_commitment=product.commitment,
        metadata=product.metadata,
        created_at=stamp(product.created_at),
        updated_at=stamp(product.updated_at),
    )


class ProductView(StoreApiView):
    field_names = {"base_amount": "price", "interval": "billingInterval", "commitment": "minimumCommitment"}


class Products(ProductView):
    @endpoint(Scope.PRODUCTS_READ)
    def get(self, query: ProductQuery) -> Page[ProductAnswer]:
        """List products"""
        products = listed_products().filter(store=self.store, title__icontains=query.search)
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

        Send `type` or `productType`. `price` is the base fee.
        """
        if body.type is UNSET and body.product_type is UNSET:
            raise Invalid("is required, and must be SUBSCRIPTION", "type")
        return present_product(create_product(self.store, **body.fields()))


class ProductDetail(ProductView):
    @endpoint(Scope.PRODUCTS_READ)
    def get(self, product_id: str) -> ProductAnswer:
        """Read a product"""
        return present_product(self.find(listed_products(), product_id))

    @endpoint(Scope.PRODUCTS_WRITE)
    def patch(self, product_id: str, body: ProductChanges) -> ProductAnswer:
        """Change a product

        Live subscriptions keep the base fee, commitment, interval and `taxInclusive` that they signed up with.
        """
        return present_product(update_product(self.find(listed_products(), product_id), **body.fields()))

    @endpoint(Scope.PRODUCTS_WRITE)
    def delete(self, product_id: str) -> Deleted:
        """Take a product off sale"""
        delete_product(self.find(listed_products(), product_id))
        return Deleted()
