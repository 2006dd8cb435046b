from typing import Annotated, TypeVar

from django.db.models import Prefetch, Q, QuerySet
from msgspec import Meta

from billing.compat.paylera.base import Listing, ListQuery, PayleraView, listing
from billing.compat.paylera.pricing import Code, Component, ComponentAnswer, present_component
from billing.compat.translation import INTERVAL_WORDS, INTERVALS, IntervalWord, stamp
from catalog.api.shapes import IntervalCount, TrialDays
from catalog.currencies import currency_code
from catalog.foundation.refusals import Invalid, NotFound, Refusal
from catalog.meters import create_meter
from catalog.models import Plan, Price, Product
from catalog.prices import create_price
from catalog.products import create_plan, create_product, listed_products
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
    code: Code
    name: Name
    description: Annotated[str, text(10_000)] = ""
    metadata: Metadata = {}
    tax_code: Unsupported | None = None


class NewPlan(Body):
    product_code: Code
    code: Code
    name: Name | None = None
    currency: Currency
    interval: IntervalWord
    interval_count: IntervalCount = 1
    trial_days: TrialDays = 0
    components: Annotated[list[Component], Meta(min_length=1, max_length=50)]
    metadata: Metadata = {}


class ProductAnswer(Answer):
    id: str
    object: str = "product"
    code: str
    name: str
    description: str
    metadata: dict[str, str]
    created_at: Timestamp


class PlanAnswer(Answer):
    id: str
    object: str = "plan"
    code: str
    name: str
    product_code: str
    currency: str
    interval: str
    interval_count: int
    trial_days: int
    components: list[ComponentAnswer]
    metadata: dict[str, str]
    created_at: Timestamp


def coded_plans() -> QuerySet[Plan]:
    prices = Prefetch("prices", Price.objects.select_related("meter", "product").order_by("pk"))
    return Plan.objects.exclude(code="").select_related("product").prefetch_related(prices)


def by_code(rows: QuerySet[Coded], store: Store, code: str) -> Coded:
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
        return listing(listed_products().filter(store=self.store), query, present_product)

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
        return present_product(by_code(listed_products(), self.store, code))


class Plans(PayleraView):
    @endpoint(Scope.PRODUCTS_READ)
    def get(self, query: ListQuery) -> Listing[PlanAnswer]:
        """List plans"""
        return listing(coded_plans().filter(store=self.store), query, present_plan)

    @endpoint(Scope.PRODUCTS_WRITE, status=201)
    def post(self, body: NewPlan) -> PlanAnswer:
        """Create a plan with its components"""
        if len({component.code for component in body.components}) < len(body.components):
            raise Invalid("must each have a code of their own", "components")
        product = by_code(listed_products(), self.store, body.product_code)
        currency = currency_code(body.currency)
        plan = create_plan(product, code=body.code, name=body.name or body.code, metadata=body.metadata)
        for index, component in enumerate(body.components):
            try:
                _add_component(plan, body, component, currency)
            except Refusal as refusal:
                if refusal.field and refusal.field != "interval_count":
                    field = refusal.field.removeprefix("pricing.").replace("event_name", "meter")
                    refusal.field = f"components[{index}].pricing.{field}"
                raise
        return present_plan(coded_plans().get(pk=plan.pk))


class PlanDetail(PayleraView):
    @endpoint(Scope.PRODUCTS_READ)
    def get(self, code: str) -> PlanAnswer:
        """Read a plan, by code or id"""
        return present_plan(by_code(coded_plans(), self.store, code))
