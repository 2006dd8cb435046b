"""Compares the running totals, which projections and spend caps read, with the raw events."""

from collections import Counter, defaultdict
from collections.abc import Callable
from datetime import date

from django.db.models import Count

from billing.verify.foundation.events import CustomerEvents, EventCell
from billing.verify.foundation.findings import Report
from billing.verify.foundation.records import Record, read_records
from usage.models import DistinctValue, Level, Total


def check_totals(events: CustomerEvents, segment_ids: list[int], report_on: Callable[[int], Report]) -> None:
    """Checks each stored total, by segment, meter, dimension and day, against the events not voided.

    `report_on` returns the report for a segment, given its id.
    """
    cells: dict[tuple[int, int, str, date], list[EventCell]] = defaultdict(list)
    for cell in events.cells:
        if cell.segment_id and not cell.voiding:
            cells[cell.segment_id, cell.meter_id, cell.dimension, cell.day].append(cell)
    totals = read_records(Total.objects.filter(segment__in=segment_ids)) if segment_ids else []
    stored = {(total.segment_id, total.meter_id, total.dimension, total.day): total for total in totals}

    # For UNIQUE_COUNT meters: how many distinct values the totals have counted, by segment and meter.
    new_values: Counter[tuple[int, int]] = Counter()
    for key in sorted(stored.keys() | cells.keys()):
        segment_id, meter_id, _, day = key
        total, its_cells, meter = stored.get(key), cells[key], events.meters[meter_id]
        says = {"events": total.events, "sum": total.sum, "max": total.max} if total else {}
        should: dict[str, object] = {}
        if its_cells:
            for name, aggregation in (("events", "COUNT"), ("sum", "SUM"), ("max", "MAX")):
                should[name] = events.quantity(aggregation, its_cells)
        if meter.aggregation == "LAST" and total and its_cells:
            says["last"], should["last"] = total.last, max(cell.latest or [] for cell in its_cells)
        if says != should:
            report_on(segment_id).add_difference(
                f"the running total of '{meter.event_name}' on {day}", says, should
            )
        if meter.aggregation == "UNIQUE_COUNT":
            new_values[segment_id, meter_id] += total.new_values if total else 0

    if new_values:
        values = DistinctValue.objects.filter(segment__in=segment_ids).values_list("segment", "meter")
        stored_values = {
            (segment_id, meter_id): count for segment_id, meter_id, count in values.annotate(Count("value"))
        }
        for pair, counted in new_values.items():
            segment_id, meter_id = pair
            actual = events.count_distinct_values(
                [cell for key in cells if key[:2] == pair for cell in cells[key]]
            )
            what = f"the number of values of '{events.meters[meter_id].event_name}', as counted and as kept,"
            report_on(segment_id).check(what, (counted, stored_values.get(pair, 0)), (actual, actual))


def check_levels(events: CustomerEvents, customer: Record, report: Report) -> None:
    """Checks the `Level` rows against the events that they copy. Meters that carry over are billed from them."""
    subscription_of = {segment.id: each.id for each in customer.subscriptions for segment in each.segments}
    should = {
        cell.reading: (
            subscription_of.get(cell.segment_id),
            cell.segment_id,
            events.meters[cell.meter_id].event_name,
            cell.at,
            cell.sum,
        )
        for cell in events.cells
        if cell.reading and cell.segment_id and not cell.voiding
    }
    if any(meter.carries_over for meter in events.meters.values()):
        stored = Level.objects.filter(subscription__in=[each.id for each in customer.subscriptions])
        says = {
            row[0]: row[1:]
            for row in stored.values_list("event", "subscription", "segment", "name", "at", "quantity")
        }
        for event_id in sorted(says.keys() | should.keys()):
            report.check(f"the level kept for event {event_id}", says.get(event_id), should.get(event_id))
