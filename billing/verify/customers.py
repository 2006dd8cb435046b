"""Checks all that concerns one customer, as of one moment."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence

import msgspec
from django.db.models import Sum

from billing.invoicing.quotes import with_usage
from billing.models import Invoice, LedgerEntry
from billing.verify.invoices import check_amounts, check_money, recharge
from catalog.models import Meter
from subscriptions.models import Customer, Period, Subscription
from usage.models import Segment
from usage.rating import Carry, Rate, carry_out
from usage.recount import Recount


def _name(invoice: Invoice) -> str:
    return f"invoice {invoice} ({invoice.public_id})"


def _check_period(
    period: Period, invoices: Sequence[Invoice], segment_ids: set[int], recount: Recount, carried: list[Carry]
) -> Iterator[str]:
    """Every event that the period has must be on its live invoice, or have added nothing to it."""
    billing = [invoice for invoice in invoices if invoice.bills_usage]
    where = f"subscription {period.subscription}, period {period}"
    if not billing:
        if segment_ids or period.rates is not None:
            yield f"{where}: it has been closed, but has no invoice"
        return
    latest = billing[-1]
    if sum(invoice.status != Invoice.Status.VOID for invoice in billing) > 1:
        yield f"{where}: it has more than one live invoice"
    if not segment_ids.issuperset(latest.segment_ids):
        yield f"{_name(latest)}: it bills events that belong to another period"
    rates = msgspec.convert(period.rates or [], list[Rate])
    charges = recharge(recount, rates, segment_ids, carried)
    if segment_ids != set(latest.segment_ids):
        accrued = with_usage(latest.bill, charges, period).subtotal
        if accrued > latest.subtotal:
            yield f"{_name(latest)}: with all its period's events it would come to {accrued} before tax"
    if carry_out(charges) != msgspec.convert(period.carried_out, list[Carry]):
        yield f"{_name(latest)}: the negative sums that it carries on differ from its events"


def _check_ledger(customer: Customer) -> Iterator[str]:
    grants = customer.ledger.filter(kind=LedgerEntry.Kind.GRANT).values_list("public_id", "amount")
    for public_id, amount, moved in grants.annotate(moved=Sum("movements__amount", default=0)):
        if not 0 <= (left := amount + moved) <= amount:
            yield f"credit {public_id}: {left} is left of the {amount} that was granted"
    balances = customer.ledger.exclude(subscription=None).values_list(
        "subscription__public_id", "subscription__status"
    )
    for subscription_id, status, balance in balances.annotate(Sum("amount")):
        if balance > 0 or (balance and status == Subscription.Status.CANCELLED):
            yield f"subscription {subscription_id}: it is {status} with a carried amount of {-balance}"


def check_customer(customer: Customer, meters: Mapping[int, Meter]) -> Iterator[str]:
    distinct = {pk for pk, meter in meters.items() if meter.aggregation == Meter.Aggregation.UNIQUE_COUNT}
    recount = Recount(customer.pk, distinct)
    segments = (
        Segment.objects.filter(subscription__customer=customer).select_related("subscription").in_bulk()
    )
    related = ("lines", "attempts", "refunds", "credit_notes", "ledger")
    invoices = list(customer.invoices.order_by("pk").select_related("period").prefetch_related(*related))
    by_period: dict[int, list[Invoice]] = defaultdict(list)
    for invoice in invoices:
        by_period[invoice.period_id].append(invoice)

    for segment_id, meter_id, how in recount.differences(segments.keys()):
        segment = segments.get(segment_id)
        billed_on = by_period.get(segment.period_id or 0) if segment else None
        owner = f"subscription {segment.subscription}" if segment else f"customer {customer.public_id}"
        where = _name(billed_on[-1]) if billed_on else owner
        yield f"{where}: meter '{meters[meter_id].event_name if meter_id in meters else meter_id}': {how}"

    in_period: dict[int, set[int]] = defaultdict(set)
    for segment in segments.values():
        if segment.period_id:
            in_period[segment.period_id].add(segment.pk)
        elif not segment.unbilled_reason and segment.subscription.status == Subscription.Status.CANCELLED:
            yield f"subscription {segment.subscription}: it has ended, yet has events that wait for an invoice"

    carried: list[Carry] = []
    periods = Period.objects.filter(subscription__customer=customer).select_related("subscription")
    for period in periods.order_by("subscription", "number"):
        carried = carried if period.number > 1 else []
        for invoice in by_period[period.pk]:
            carried_in = carried if invoice.bills_usage else []
            for difference in (*check_amounts(invoice, recount, carried_in), *check_money(invoice)):
                yield f"{_name(invoice)}: {difference}"
        yield from _check_period(period, by_period[period.pk], in_period[period.pk], recount, carried)
        carried = msgspec.convert(period.carried_out, list[Carry])
    yield from _check_ledger(customer)
