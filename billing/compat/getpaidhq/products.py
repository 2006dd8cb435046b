"""GetPaidHQ's routes for products and their variants. A variant is stored as a `Plan` with no code."""

from typing import Annotated

from django.db.models import Prefetch, QuerySet
from msgspec import Meta

from billing.compat.getpaidhq.base import GetPaidHqView, Listing, ListQuery, paginate
from billing.compat.getpaidhq.prices import PriceAnswer, PriceFields, PricingView, present_price
from billing.compat.translation import stamp
from catalog.models import Plan, Product
from catalog.prices import item_prices
from catalog.products import create_plan, create_product, undeleted_products
from catalog.stores.api.endpoints import endpoint
from catalog.stores.api.types import Answer, Body, Metadata, Name, Timestamp, text
from catalog.stores.tokens import Scope


class Named(Body):
    """The fields that a new product and a new variant share."""

    name: Name
    """The name, which customers see."""
    description: Annotated[str, text(10_000)] = ""
    """A description. A variant's is stored, but this API does not return it."""
    metadata: Metadata = {}
    """Your own keys and values. A variant's are stored, but this API does not return them."""


class NewVariant(Named):
    """A variant to create, which is one way in which a product is sold."""

    prices: Annotated[list[PriceFields], Meta(max_length=50)] = []
    """Prices to create for the variant. You can also add them later."""


class NewProduct(Named):
    """A product to create."""

    variants: Annotated[list[NewVariant], Meta(max_length=50)] = []
    """Variants to create for the product. You can also add them later. Every price belongs to a variant."""


class VariantAnswer(Answer):
    """A variant, which is one way in which a product is sold."""

    id: str
    name: str
    prices: list[PriceAnswer]
    """The variant's prices, oldest first."""
    created_at: Timestamp
    updated_at: Timestamp


class ProductAnswer(Answer):
    """A product, which groups variants."""

    id: str
    name: str
    description: str
    status: str
    """`active` if the product is on sale, and otherwise `archived`."""
    variants: list[VariantAnswer]
    """The product's variants, oldest first."""
    metadata: dict[str, str]
    """Your own keys and values, which are stored and returned."""
    created_at: Timestamp
    updated_at: Timestamp


def _variants() -> QuerySet[Plan]:
    return Plan.objects.order_by("pk").prefetch_related(Prefetch("prices", item_prices().order_by("pk")))


def _products() -> QuerySet[Product]:
    return undeleted_products().prefetch_related(Prefetch("plans", _variants()))


def present_variant(variant: Plan) -> VariantAnswer:
    return VariantAnswer(
        id=variant.public_id,
        name=variant.name,
        prices=[present_price(price) for price in variant.prices.all()],
        created_at=stamp(variant.created_at),
        updated_at=stamp(variant.updated_at),
    )


def present_product(product: Product) -> ProductAnswer:
    return ProductAnswer(
        id=product.public_id,
        name=product.title,
        description=product.description,
        status="active" if product.status == Product.Status.ACTIVE else "archived",
        variants=[present_variant(variant) for variant in product.plans.all()],
        metadata=product.metadata,
        created_at=stamp(product.created_at),
        updated_at=stamp(product.updated_at),
    )


class VariantView(PricingView):
    """The base of the routes that create variants."""

    def add_variant(self, product: Product, body: NewVariant) -> Plan:
        variant = create_plan(product, name=body.name, description=body.description, metadata=body.metadata)
        for price in body.prices:
            self.add_price(variant, price)
        return variant


class Products(VariantView):
    @endpoint(Scope.PRODUCTS_READ)
    def get(self, query: ListQuery) -> Listing[ProductAnswer]:
        """List products"""
        return paginate(_products().filter(store=self.store), query, present_product)

    @endpoint(Scope.PRODUCTS_WRITE)
    def post(self, body: NewProduct) -> ProductAnswer:
        """Create a product, with its variants and their prices"""
        product = create_product(
            self.store, title=body.name, description=body.description, metadata=body.metadata
        )
        for variant in body.variants:
            self.add_variant(product, variant)
        return present_product(_products().get(pk=product.pk))


class ProductDetail(GetPaidHqView):
    @endpoint(Scope.PRODUCTS_READ)
    def get(self, product_id: str) -> ProductAnswer:
        """Read a product"""
        return present_product(self.find(_products(), product_id))


class Variants(VariantView):
    @endpoint(Scope.PRODUCTS_READ)
    def get(self, product_id: str, query: ListQuery) -> Listing[VariantAnswer]:
        """List a product's variants"""
        return paginate(
            _variants().filter(product=self.find(undeleted_products(), product_id)), query, present_variant
        )

    @endpoint(Scope.PRODUCTS_WRITE)
    def post(self, product_id: str, body: NewVariant) -> VariantAnswer:
        """Add a variant to a product"""
        variant = self.add_variant(self.find(undeleted_products(), product_id), body)
        return present_variant(_variants().get(pk=variant.pk))


class VariantDetail(GetPaidHqView):
    @endpoint(Scope.PRODUCTS_READ)
    def get(self, variant_id: str) -> VariantAnswer:
        """Read a variant"""
        return present_variant(self.find(_variants(), variant_id))


class VariantPrices(GetPaidHqView):
    @endpoint(Scope.PRODUCTS_READ)
    def get(self, variant_id: str, query: ListQuery) -> Listing[PriceAnswer]:
        """List a variant's prices"""
        return paginate(item_prices().filter(plan=self.find(Plan.objects, variant_id)), query, present_price)
