"""Simulates a change of prices: what past periods would have cost under proposed rates.

The periods are priced by the same functions that invoiced them. Nothing is written.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

from msgspec.structs import replace

from billing.bill import Kind
from billing.invoicing.quotes import charges_on, rates_on, with_usage
from billing.models import Invoice, InvoiceLine
from catalog.foundation.database.snapshots import snapshot
from catalog.foundation.refusals import Invalid
from catalog.models import Meter, Product
from catalog.prices import apply_price_changes
from subscriptions.models import Customer, Subscription
from usage.periods import price_segments, sums_carried_into, window_of
from usage.rating import Rate


@dataclass
class Comparison:
    """What some periods were billed, beside what they would have been billed under the proposed rates.

    `paid` and `would_have_paid` include fees, commitments, discounts and tax, and come before account credit.
    The two `usage_` amounts are the usage lines alone. An invoice counts as `paid` even if it has not been
    collected.
    """

    periods: int = 0
    paid: int = 0
    would_have_paid: int = 0
    usage_paid: int = 0
    usage_would_have_paid: int = 0

    @property
    def difference(self) -> int:
        return self.would_have_paid - self.paid


@dataclass
class Simulation:
    total: Comparison = field(default_factory=Comparison)
    by_subscription: dict[Subscription, Comparison] = field(default_factory=dict)
    by_customer: dict[Customer, Comparison] = field(default_factory=dict)


def _proposed_rates(product: Product, proposals: Mapping[Meter, Mapping[str, Any]]) -> dict[int, Rate]:
    """Returns the proposed rates by price id. The prices are changed in memory only."""
    rates = {}
    for meter, changes in proposals.items():
        prices = product.prices.filter(meter=meter).select_related("meter")
        if not prices:
            raise Invalid(f"'{meter.public_id}' has no price on this product", "meter")
        for price in prices:
            apply_price_changes(price, changes)
            rates[price.pk] = Rate.of(price)
    return rates


@snapshot()
def simulate(
    product: Product, start: datetime, end: datetime, proposals: Mapping[Meter, Mapping[str, Any]]
) -> Simulation:
    """Prices again the product's invoiced periods that lie wholly between `start` and `end`.

    `proposals` gives, for each meter, changes to make to today's price. A meter with no proposal keeps the
    rate that each invoice had. So does a meter whose rates the subscription had negotiated.
    """
    if end <= start:
        raise Invalid("must be after the start", "to")
    proposed, simulation = _proposed_rates(product, proposals), Simulation()
    priced = InvoiceLine.objects.filter(kind=Kind.USAGE, price__product=product).values("invoice")
    invoices = Invoice.objects.filter(store=product.store_id, pk__in=priced, currency=product.currency)
    invoices = invoices.filter(period_start__gte=start, period_end__lte=end).exclude(
        status=Invoice.Status.VOID
    )
    invoices = (
        invoices.exclude(kind=Invoice.Kind.THRESHOLD)
        .select_related("subscription", "customer", "period")
        .prefetch_related("lines", "repayments")
    )
    for invoice in invoices.order_by("pk").iterator(chunk_size=500):
        bill, subscription = invoice.bill, invoice.subscription
        if bill.terms.invoiced:
            # Compare whole periods: add the bill up again without deducting its threshold invoices.
            undeducted = replace(bill, terms=replace(bill.terms, invoiced=None))
            bill = with_usage(undeducted, charges_on(bill), invoice.period)
        rates = []
        for rate in rates_on(bill):
            if subscription.own_rates_at(rate.price_id, invoice.period_start):
                rates.append(rate)
            else:
                rates.append(replace(proposed.get(rate.price_id, rate), flat_paid=rate.flat_paid))
        period = invoice.period
        usage = price_segments(
            subscription,
            invoice.segment_ids,
            rates,
            sums_carried_into(period),
            cap=period.spend_cap,
            is_trial=period.is_trial,
            window=window_of(period, invoice.segment_ids),
        )
        replayed = with_usage(bill, usage.charges, invoice.period)
        subscription.customer = invoice.customer
        # Events that were voided after the invoice are missing from the replay. So what was credited for them
        # is subtracted from what was paid.
        corrected = [share for each in invoice.repayments.all() if each.voiding_id for share in each.shares]
        for comparison in (
            simulation.total,
            simulation.by_subscription.setdefault(subscription, Comparison()),
            simulation.by_customer.setdefault(invoice.customer, Comparison()),
        ):
            comparison.periods += 1
            comparison.paid += bill.total - sum(share.gross for share in corrected)
            comparison.would_have_paid += replayed.total
            comparison.usage_paid += bill.amount_of(Kind.USAGE) - sum(share.net for share in corrected)
            comparison.usage_would_have_paid += usage.amount
    return simulation
