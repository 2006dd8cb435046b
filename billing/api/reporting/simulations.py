"""The Store API's route for trying other rates on past periods."""

from dataclasses import asdict
from typing import Annotated, Any

import msgspec
from msgspec import Meta

from billing.reports.simulation import Comparison, simulate
from catalog.api.shapes import FIELD_NAMES, RateFields
from catalog.models import Meter
from catalog.products import undeleted_products
from catalog.stores.api.endpoints import endpoint
from catalog.stores.api.store_api import StoreApiView
from catalog.stores.api.types import CamelAnswer, CamelBody, Id, Moment
from catalog.stores.tokens import Scope


class Proposal(RateFields):
    """The rates to try for one meter. A rate that is left out stays as it is today."""

    meter_id: Id
    """A meter that the product has a price on."""


class NewSimulation(CamelBody):
    """The periods to replay, and the rates to try on them."""

    start: Moment = msgspec.field(name="from")
    """Only billed periods that start at or after this time are replayed."""
    end: Moment = msgspec.field(name="to")
    """Only billed periods that end at or before this time are replayed."""
    meters: Annotated[list[Proposal], Meta(max_length=50)] = []
    """The proposed rates. A meter that is not listed keeps the rates that each invoice had, and so do
    negotiated rates.
    """


class ComparisonAnswer(CamelAnswer):
    """What some periods cost, beside what they would have cost under the proposed rates."""

    periods: int
    """How many billed periods were replayed."""
    paid: int
    """What was invoiced, in minor units, with fees and tax and before account credit."""
    would_have_paid: int
    """What would have been invoiced under the proposed rates, in minor units."""
    difference: int
    """`wouldHavePaid` less `paid`, in minor units."""
    usage_paid: int
    """What the usage alone cost, in minor units."""
    usage_would_have_paid: int
    """What the usage alone would have cost, in minor units."""


class CustomerComparison(ComparisonAnswer):
    customer_id: str


class SubscriptionComparison(CustomerComparison):
    subscription_id: str


class SimulationAnswer(CamelAnswer):
    currency: str
    total: ComparisonAnswer
    """The comparison over all the replayed periods."""
    customers: list[CustomerComparison]
    """The comparison for each customer."""
    subscriptions: list[SubscriptionComparison]
    """The comparison for each subscription."""


def _figures(comparison: Comparison) -> dict[str, Any]:
    return asdict(comparison) | {"difference": comparison.difference}


class Simulations(StoreApiView):
    field_names = FIELD_NAMES

    @endpoint(Scope.USAGE_READ)
    def post(self, product_id: str, body: NewSimulation) -> SimulationAnswer:
        """Replay past periods under proposed prices

        It covers the billed periods that lie wholly between the two times, and changes nothing.
        """
        product = self.find(undeleted_products(), product_id)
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
