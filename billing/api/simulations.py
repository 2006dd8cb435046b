from dataclasses import asdict
from typing import Annotated, Any

import msgspec
from msgspec import Meta

from billing.reports.simulation import Comparison, simulate
from catalog.api.shapes import FIELD_NAMES, RateFields
from catalog.models import Meter
from catalog.products import listed_products
from catalog.stores.api.endpoints import endpoint
from catalog.stores.api.store_api import StoreApiView
from catalog.stores.api.types import CamelAnswer, CamelBody, Id, Moment
from catalog.stores.tokens import Scope


class Proposal(RateFields):
    meter_id: Id


class NewSimulation(CamelBody):
    start: Moment = msgspec.field(name="from")
    end: Moment = msgspec.field(name="to")
    meters: Annotated[list[Proposal], Meta(max_length=50)] = []


class ComparisonAnswer(CamelAnswer):
    periods: int
    paid: Annotated[int, Meta(description="With fees and tax, before credits.")]
    would_have_paid: int
    difference: int
    usage_paid: int
    usage_would_have_paid: int


class CustomerComparison(ComparisonAnswer):
    customer_id: str


class SubscriptionComparison(CustomerComparison):
    subscription_id: str


class SimulationAnswer(CamelAnswer):
    currency: str
    total: ComparisonAnswer
    customers: list[CustomerComparison]
    subscriptions: list[SubscriptionComparison]


def _figures(comparison: Comparison) -> dict[str, Any]:
    return asdict(comparison) | {"difference": comparison.difference}


class Simulations(StoreApiView):
    field_names = FIELD_NAMES

    @endpoint(Scope.USAGE_READ)
    def post(self, product_id: str, body: NewSimulation) -> SimulationAnswer:
        """Replay past periods under proposed prices

        It covers the billed periods that lie within the dates, and changes nothing.
        """
        product = self.find(listed_products(), product_id)
        proposals = {self.find(Meter.objects, each.meter_id): each.price_fields() for each in body.meters}
        result = simulate(product, body.start, body.end, proposals)
        return SimulationAnswer(
            currency=product.currency,
            total=ComparisonAnswer(**_figures(result.total)),
            customers=[
                CustomerComparison(customer_id=customer.public_id, **_figures(comparison))
                for customer, comparison in result.by_customer.items()
            ],
            subscriptions=[
                SubscriptionComparison(
                    subscription_id=s.public_id, customer_id=s.customer.public_id, **_figures(comparison)
                )
                for s, comparison in result.by_subscription.items()
            ],
        )
