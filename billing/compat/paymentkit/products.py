"""PaymentKit's routes for products."""

from typing import Annotated, Any

from django.db.models import Count, Q, QuerySet
from msgspec import UNSET, UnsetType

from billing.compat.paymentkit.base import Listing, ListQuery, LooseMetadata, PaymentKitView, paginate
from billing.compat.translation import stamp
from catalog.models import Product
from catalog.products import create_product, delete_product, undeleted_products, update_product
from catalog.stores.api.endpoints import endpoint
from catalog.stores.api.store_api import Deleted
from catalog.stores.api.types import Answer, Body, Ignored, Name, Timestamp, text
from catalog.stores.tokens import Scope


class ProductChanges(Body):
    """Changes to a product. A field that is left out keeps its value."""

    name: Name | UnsetType = UNSET
    """The product's name, which customers see."""
    description: Annotated[str, text(10_000)] | UnsetType | None = UNSET
    """A description of the product. Null clears it."""
    is_active: bool | None = None
    """Set this to false to take the product off sale, so that its prices cannot be added to a subscription.
    Existing subscriptions continue. A new product is active unless this is false.
    """
    metadata: LooseMetadata | UnsetType | None = UNSET
    """Up to 20 keys and values of your own. Numbers and booleans are stored and returned as text. They
    replace all the existing metadata.
    """
    default_price_id: Ignored = None
    custom_fields: Ignored = None

    def fields(self) -> dict[str, Any]:
        """Returns the fields that the request set, under the names of the `Product` model."""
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
    """A product to create."""

    name: Name
    """The product's name, which customers see."""


class ProductQuery(ListQuery):
    search: str = ""
    """Lists only the products whose name contains this text, in upper or lower case."""


class ProductAnswer(Answer):
    """A product, which groups prices."""

    id: str
    account_id: str
    """The store's id."""
    name: str
    description: str | None
    """The product's description, or null if it has none."""
    is_active: bool
    """False if the product has been deactivated, so that its prices cannot be added to a subscription."""
    metadata: dict[str, str]
    """Your own keys and values, which are stored and returned."""
    total_prices: int | UnsetType = UNSET
    """How many prices the product has. It is present only when you list or read products."""
    created_at: Timestamp
    updated_at: Timestamp


def _products_with_price_count() -> QuerySet[Product]:
    """Returns the products that are not deleted, each with the number of prices that a subscription can take."""
    return (
        undeleted_products()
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
        return paginate(
            _products_with_price_count().filter(store=self.store, title__icontains=query.search),
            query,
            present_product,
        )

    @endpoint(Scope.PRODUCTS_WRITE)
    def post(self, body: NewProduct) -> ProductAnswer:
        """Create a product"""
        return present_product(create_product(self.store, **body.fields()))


class ProductDetail(PaymentKitView):
    @endpoint(Scope.PRODUCTS_READ)
    def get(self, product_id: str) -> ProductAnswer:
        """Read a product"""
        return present_product(self.find(_products_with_price_count(), product_id))

    @endpoint(Scope.PRODUCTS_WRITE)
    def patch(self, product_id: str, body: ProductChanges) -> ProductAnswer:
        """Change a product"""
        return present_product(update_product(self.find(undeleted_products(), product_id), **body.fields()))

    @endpoint(Scope.PRODUCTS_WRITE)
    def delete(self, product_id: str) -> Deleted:
        """Delete a product

        The product is taken off sale and is no longer listed. Its existing subscriptions continue.
        """
        delete_product(self.find(undeleted_products(), product_id))
        return Deleted()
