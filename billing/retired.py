"""Functions that Meterbook no longer calls. They stay because programs written against a release may."""

from collections.abc import Collection, Iterator, Sequence

from billing.models import Invoice
from billing.verify.customers import check_customer
from usage.rating import CarriedSum, Charge, Rate, add_carried_sums, charge_usage
from usage.recount import Recount

Status = Invoice.Status


def recharge(
    recount: Recount, rates: Sequence[Rate], segment_ids: Collection[int], carried: Collection[CarriedSum]
) -> list[Charge]:
    """Prices the recounted events of some segments, starting from the negative sums in `carried`."""
    tallies = recount.tallies(segment_ids)
    add_carried_sums(tallies, carried)
    return charge_usage(rates, tallies)


def check_money(invoice: Invoice) -> Iterator[str]:
    """Audits the invoice's customer, and returns the differences that concern this invoice."""
    named = f"({invoice.public_id}): "
    return (text.partition(named)[2] for text in check_customer(invoice.customer) if named in text)


def check_amounts(invoice: Invoice, recount: Recount, carried: Collection[CarriedSum]) -> Iterator[str]:
    """Calls `check_money`. The auditor counts events itself, so the other arguments are unused."""
    return check_money(invoice)
