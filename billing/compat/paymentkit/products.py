from typing import Annotated, Any

from django.db.models import Count, Q, QuerySet
from msgspec import UNSET, UnsetType

from billing.compat.paymentkit.base import Listing, ListQuery, LooseMetadata, PaymentKitView, listing
from billing.compat.translation import stamp
from catalog.models import Product
from catalog.products import create_product, delete_product, listed_products, update_product
from catalog.stores.api.endpoints import endpoint
from catalog.stores.api.store_api import Deleted
from catalog.stores.api.types import Answer, Body, Ignored, Name, Timestamp, text
from catalog.stores.tokens import Scope


class ProductChanges(Body):
    name: Name | UnsetType = UNSET
    description: Annotated[str, text(10_000)] | UnsetType | None = UNSET
    is_active: bool | None = None
    metadata: LooseMetadata | UnsetType | None = UNSET
    default_price_id: Ignored = None
    custom_fields: Ignored = None

    def fields(self) -> dict[str, Any]:
        fields: dict[str, Any] = {}
        if self.name is not UNSET:
            fields["title"] = self.name
        if self.description is not UNSET:
            fields["description"] = self.description or ""
        if self.metadata is not UNSET:
            fields["metadata"] = self.metadata or {}
        if self.is_active is not None:
            fields["status"] = Product.Status.ACTIVE if self.is_active else Product.Status.DRAFT
        return fields


class NewProduct(ProductChanges):
    name: Name


class ProductQuery(ListQuery):
    search: str = ""


class ProductAnswer(Answer):
    id: str
    account_id: str
    name: str
    description: str | None
    is_active: bool
    metadata: dict[str, str]
    total_prices: int | UnsetType = UNSET
    created_at: Timestamp
    updated_at: Timestamp


def _counted() -> QuerySet[Product]:
    return (
        listed_products()
        .select_related("store")
        .annotate(total_prices=Count("prices", filter=~Q(prices__interval="")))
    )


def present_product(product: Product) -> ProductAnswer:
    return ProductAnswer(
        id=product.public_id,
        account_id=product.store.public_id,
        name=product.title,
        description=product.description or None,
        is_active=product.status == Product.Status.ACTIVE,
        metadata=product.metadata,
        total_prices=getattr(product, "total_prices", UNSET),
        created_at=stamp(product.created_at),
        updated_at=stamp(product.updated_at),
    )


class Products(PaymentKitView):
    @endpoint(Scope.PRODUCTS_READ)
    def get(self, query: ProductQuery) -> Listing[ProductAnswer]:
        """List products"""
        return listing(
            _counted().filter(store=self.store, title__icontains=query.search), query, present_product
        )

    @endpoint(Scope.PRODUCTS_WRITE)
    def post(self, body: NewProduct) -> ProductAnswer:
        """Create a product"""
        return present_product(create_product(self.store, **body.fields()))


class ProductDetail(PaymentKitView):
    @endpoint(Scope.PRODUCTS_READ)
    def get(self, product_id: str) -> ProductAnswer:
        """Read a product"""
        return present_product(self.find(_counted(), product_id))

    @endpoint(Scope.PRODUCTS_WRITE)
    def patch(self, product_id: str, body: ProductChanges) -> ProductAnswer:
        """Change a product"""
        return present_product(update_product(self.find(listed_products(), product_id), **body.fields()))

    @endpoint(Scope.PRODUCTS_WRITE)
    def delete(self, product_id: str) -> Deleted:
        """Take a product off sale"""
        delete_product(self.find(listed_products(), product_id))
        return Deleted()
