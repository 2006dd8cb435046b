"""Usage on another plan's meter, which a change of plan leaves behind or sends ahead.

A reporter knows a meter only by its name, so the usage follows the name to the plan that the period is on.
"""

from collections.abc import Callable, Collection, Sequence
from dataclasses import replace as replace_tally
from decimal import Decimal

from msgspec.structs import replace

from catalog.meters import product_meter_prices
from catalog.models import Price
from usage.rating import Rate, carry_in
from usage.tallies import Aggregation, Tallies, Tally, count_distinct


def _namesake(rates: Sequence[Rate], stray: Rate) -> int | None:
    return next((at for at, rate in enumerate(rates) if rate.kind == stray.kind), None)


def place_strays(
    rates: Sequence[Rate],
    used: Collection[int],
    carried: Collection[int],
    *,
    join: bool,
    rate_of: Callable[[Price], Rate] = Rate.of,
) -> list[Rate]:
    """The rates, with a place for each meter that has events or a negative sum and is not among them.

    Events with no namesake keep their own meter's price. A negative sum with none gets no place, and waits.
    """
    rates = [replace(rate, joined=()) for rate in rates]
    strays = {*used, *carried} - {rate.meter_id for rate in rates}
    for price in product_meter_prices().filter(meter_id__in=strays).order_by("pk") if strays else ():
        stray = rate_of(price)
        if (join or stray.carries_over) and (at := _namesake(rates, stray)) is not None:
            rates[at] = replace(rates[at], joined=(*rates[at].joined, (stray.meter_id, stray.dimension_key)))
        elif stray.meter_id in used:
            rates.append(stray)
    return rates


def join_tallies(rate: Rate, tallies: Tallies, segment_ids: Collection[int]) -> None:
    """Moves the tallies of the meters that have joined the rate's to that one."""
    own = tallies.setdefault(rate.meter_id, {})
    for meter_id, _ in rate.joined:
        for dimension, tally in tallies.pop(meter_id, {}).items():
            line = dimension if rate.reads_dimensions_of(meter_id) else ""
            own[line] = own.get(line, Tally()) + tally
    if "" in own and own[""].distinct:
        own[""] = replace_tally(own[""], distinct=count_distinct(segment_ids, rate.meter_ids))


def offset_negative_sums(rates: Sequence[Rate], tallies: Tallies) -> None:
    """For a trial, whose products' meters are not joined: a negative sum comes off a namesake's positive one."""

    def total(rate: Rate) -> Decimal:
        return sum(tallies.get(rate.meter_id, {}).values(), Tally()).sum

    sums = [rate for rate in rates if rate.aggregation == Aggregation.SUM]
    for rate in sums:
        other = next((each for each in sums if each.event_name == rate.event_name and total(each) > 0), None)
        if other is None or total(rate) >= 0:
            continue
        for dimension, tally in list(tallies[rate.meter_id].items()):
            theirs = dimension if other.dimension_key == rate.dimension_key else ""
            carry_in(
                tallies,
                [(rate.meter_id, dimension, tally.sum.copy_negate()), (other.meter_id, theirs, tally.sum)],
            )
