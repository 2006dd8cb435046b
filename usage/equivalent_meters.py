"""Prices usage that was reported on another plan's meter, which happens around a change of plan.

A reporter knows a meter only by its event name. Two meters are equivalent if they have the same name and
count the same thing. Usage on another plan's meter is billed on the equivalent meter of the period's plan.
"""

from collections.abc import Callable, Collection, Sequence
from dataclasses import replace as replace_tally
from decimal import Decimal

from msgspec.structs import replace

from catalog.meters import product_meter_prices
from catalog.models import Price
from usage.rating import Rate, add_carried_sums
from usage.tallies import Aggregation, Tallies, Tally, count_distinct


def _index_of_equivalent(rates: Sequence[Rate], unpriced: Rate) -> int | None:
    return next(
        (at for at, rate in enumerate(rates) if rate.equivalence_key == unpriced.equivalence_key), None
    )


def add_unpriced_meters(
    rates: Sequence[Rate],
    used: Collection[int],
    carried: Collection[int],
    *,
    join: bool,
    rate_of: Callable[[Price], Rate] = Rate.of,
) -> list[Rate]:
    """Returns the rates, extended to cover meters that have usage but are not among them.

    `used` has the ids of meters with events, and `carried` those with a negative sum carried in. Each such
    meter joins the rate of its equivalent, if `join` is set or the meter carries its level over. Otherwise
    its events are billed at its own price. A negative sum alone gets no rate, and waits for a later period.
    """
    rates = [replace(rate, joined=()) for rate in rates]
    unpriced_ids = {*used, *carried} - {rate.meter_id for rate in rates}
    if not unpriced_ids:
        return rates
    for price in product_meter_prices().filter(meter_id__in=unpriced_ids).order_by("pk"):
        unpriced = rate_of(price)
        if (join or unpriced.carries_over) and (at := _index_of_equivalent(rates, unpriced)) is not None:
            rates[at] = replace(
                rates[at], joined=(*rates[at].joined, (unpriced.meter_id, unpriced.dimension_key))
            )
        elif unpriced.meter_id in used:
            rates.append(unpriced)
    return rates


def merge_equivalent_tallies(rate: Rate, tallies: Tallies, segment_ids: Collection[int]) -> None:
    """Moves the tallies of the equivalent meters in `rate.joined` to the rate's own meter, in place."""
    own = tallies.setdefault(rate.meter_id, {})
    for meter_id, _ in rate.joined:
        for dimension, tally in tallies.pop(meter_id, {}).items():
            line = dimension if rate.shares_dimension_key_with(meter_id) else ""
            own[line] = own.get(line, Tally()) + tally
    if "" in own and own[""].distinct:
        own[""] = replace_tally(own[""], distinct=count_distinct(segment_ids, rate.meter_ids))


def offset_negative_sums(rates: Sequence[Rate], tallies: Tallies) -> None:
    """Subtracts each negative sum from the positive sum of an equivalent meter, in place.

    Only a trial needs this, because it prices each product's meters separately instead of joining them.
    """

    def total(rate: Rate) -> Decimal:
        return sum(tallies.get(rate.meter_id, {}).values(), Tally()).sum

    sums = [rate for rate in rates if rate.aggregation == Aggregation.SUM]
    for rate in sums:
        other = next((each for each in sums if each.event_name == rate.event_name and total(each) > 0), None)
        if other is None or total(rate) >= 0:
            continue
        for dimension, tally in list(tallies[rate.meter_id].items()):
            other_dimension = dimension if other.dimension_key == rate.dimension_key else ""
            add_carried_sums(
                tallies,
                [
                    (rate.meter_id, dimension, tally.sum.copy_negate()),
                    (other.meter_id, other_dimension, tally.sum),
                ],
            )
