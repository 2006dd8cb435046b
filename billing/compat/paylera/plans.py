"""Paylera's routes for products and plans."""

from typing import Annotated, TypeVar

from django.db.models import Prefetch, Q, QuerySet
from msgspec import Meta

from billing.compat.paylera.base import Listing, ListQuery, PayleraView, paginate
from billing.compat.paylera.pricing import Code, Component, ComponentAnswer, present_component
from billing.compat.translation import INTERVAL_WORDS, INTERVALS, IntervalWord, stamp
from catalog.api.shapes import IntervalCount, TrialDays
from catalog.currencies import currency_code
from catalog.foundation.refusals import Invalid, NotFound, Refusal
from catalog.meters import create_meter
from catalog.models import Plan, Price, Product
from catalog.prices import create_price
from catalog.products import create_plan, create_product, undeleted_products
from catalog.stores.api.endpoints import endpoint
from catalog.stores.api.types import (
    Answer,
    Body,
    Currency,
    Metadata,
    Name,
    Timestamp,
    Unsupported,
    text,
)
from catalog.stores.models import Store
from catalog.stores.tokens import Scope

Coded = TypeVar("Coded", Product, Plan)


class NewProduct(Body):
    """A product to create."""

    code: Code
    """A code for the product, which must be unique in the store. Plans refer to the product by it."""
    name: Name
    """The product's name, which customers see."""
    description: Annotated[str, text(10_000)] = ""
    """A description of the product."""
    metadata: Metadata = {}
    """Your own keys and values, which are stored and returned."""
    tax_code: Unsupported | None = None
    """Not supported: the tax rate depends on the customer's address, not on the product. Only an empty value
    is accepted.
    """


class NewPlan(Body):
    """A plan to create."""

    product_code: Code
    """The `code` or the `id` of the product that the plan belongs to."""
    code: Code
    """A code for the plan, which must be unique in the store. Subscriptions refer to the plan by it."""
    name: Name | None = None
    """The plan's name. By default, its `code`."""
    currency: Currency
    """The currency, as a three-letter ISO 4217 code."""
    interval: IntervalWord
    """The unit of the billing period."""
    interval_count: IntervalCount = 1
    """How many of `interval` make one billing period. The most is 365 days, 260 weeks, 60 months or 5 years.
    """
    trial_days: TrialDays = 0
    """The length in days of the trial that a new subscription gets, or 0 for no trial."""
    components: Annotated[list[Component], Meta(min_length=1, max_length=50)]
    """The charges that the plan is made of. A subscription to the plan has all of them."""
    metadata: Metadata = {}
    """Your own keys and values, which are stored and returned."""


class ProductAnswer(Answer):
    """A product, which groups plans."""

    id: str
    object: str = "product"
    """Always `product`."""
    code: str
    """The product's code. For a product that was created through another API without one, it is the `id`."""
    name: str
    description: str
    metadata: dict[str, str]
    """Your own keys and values, which are stored and returned."""
    created_at: Timestamp


class PlanAnswer(Answer):
    """A plan: a set of charges that share a currency and a billing period."""

    id: str
    object: str = "plan"
    """Always `plan`."""
    code: str
    """The code that subscriptions refer to the plan by."""
    name: str
    product_code: str
    """The `code` of the product that the plan belongs to."""
    currency: str
    """The currency's three-letter code."""
    interval: str
    """The unit of the billing period: `day`, `week`, `month` or `year`."""
    interval_count: int
    """How many of `interval` make one billing period."""
    trial_days: int
    """The length in days of the trial that a new subscription gets, or 0 for no trial."""
    components: list[ComponentAnswer]
    """The charges that the plan is made of."""
    metadata: dict[str, str]
    """Your own keys and values, which are stored and returned."""
    created_at: Timestamp


def plans_with_code() -> QuerySet[Plan]:
    """Returns the plans that have a code, with their prices. This leaves out GetPaidHQ's variants, which have
    none.
    """
    prices = Prefetch("prices", Price.objects.select_related("meter", "product").order_by("pk"))
    return Plan.objects.exclude(code="").select_related("product").prefetch_related(prices)


def find_by_code(rows: QuerySet[Coded], store: Store, code: str) -> Coded:
    """Returns the store's product or plan that has `code` as its code or as its id, or raises `NotFound`."""
    row = rows.filter(Q(code=code) | Q(public_id=code), store=store).first()
    if row is None:
        raise NotFound(f"{rows.model._meta.verbose_name} '{code[:64]}' not found")
    return row


def present_product(product: Product) -> ProductAnswer:
    return ProductAnswer(
        id=product.public_id,
        code=product.code or product.public_id,
        name=product.title,
        description=product.description,
        metadata=product.metadata,
        created_at=stamp(product.created_at),
    )


def present_plan(plan: Plan) -> PlanAnswer:
    prices = list(plan.prices.all())
    return PlanAnswer(
        id=plan.public_id,
        code=plan.code,
        name=plan.name,
        product_code=plan.product.code or plan.product.public_id,
        currency=prices[0].currency,
        interval=INTERVAL_WORDS[prices[0].interval],
        interval_count=prices[0].interval_count,
        trial_days=prices[0].trial_days,
        components=[present_component(price) for price in prices],
        metadata=plan.metadata,
        created_at=stamp(plan.created_at),
    )


def _add_component(plan: Plan, body: NewPlan, component: Component, currency: str) -> None:
    """Creates the price for one component of a new plan, and its meter if it is a `usage` component."""
    component.pricing.check()
    meter = component.meter_fields()
    create_price(
        plan.product,
        plan=plan,
        meter=create_meter(plan.store, plan=plan, **meter) if meter else None,
        currency=currency,
        interval=INTERVALS[body.interval],
        interval_count=body.interval_count,
        trial_days=body.trial_days,
        **component.price_fields(currency),
    )


class Products(PayleraView):
    @endpoint(Scope.PRODUCTS_READ)
    def get(self, query: ListQuery) -> Listing[ProductAnswer]:
        """List products"""
        return paginate(undeleted_products().filter(store=self.store), query, present_product)

    @endpoint(Scope.PRODUCTS_WRITE, status=201)
    def post(self, body: NewProduct) -> ProductAnswer:
        """Create a product"""
        return present_product(
            create_product(
                self.store,
                code=body.code,
                title=body.name,
                description=body.description,
                metadata=body.metadata,
            )
        )


class ProductDetail(PayleraView):
    @endpoint(Scope.PRODUCTS_READ)
    def get(self, code: str) -> ProductAnswer:
        """Read a product, by code or id"""
        return present_product(find_by_code(undeleted_products(), self.store, code))


class Plans(PayleraView):
    @endpoint(Scope.PRODUCTS_READ)
    def get(self, query: ListQuery) -> Listing[PlanAnswer]:
        """List plans"""
        return paginate(plans_with_code().filter(store=self.store), query, present_plan)

    @endpoint(Scope.PRODUCTS_WRITE, status=201)
    def post(self, body: NewPlan) -> PlanAnswer:
        """Create a plan with its components

        Each `usage` component gets a meter of its own, which no other plan shares.
        """
        if len({component.code for component in body.components}) < len(body.components):
            raise Invalid("must each have a code of their own", "components")
        product = find_by_code(undeleted_products(), self.store, body.product_code)
        currency = currency_code(body.currency)
        plan = create_plan(product, code=body.code, name=body.name or body.code, metadata=body.metadata)
        for index, component in enumerate(body.components):
            try:
                _add_component(plan, body, component, currency)
            except Refusal as refusal:
                # Point the error at this component in the request. `interval_count` is the plan's own field.
                if refusal.field and refusal.field != "interval_count":
                    field = refusal.field.removeprefix("pricing.").replace("event_name", "meter")
                    refusal.field = f"components[{index}].pricing.{field}"
                raise
        return present_plan(plans_with_code().get(pk=plan.pk))


class PlanDetail(PayleraView):
    @endpoint(Scope.PRODUCTS_READ)
    def get(self, code: str) -> PlanAnswer:
        """Read a plan, by code or id"""
        return present_plan(find_by_code(plans_with_code(), self.store, code))
