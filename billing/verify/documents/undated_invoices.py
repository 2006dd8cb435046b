"""Checks the invoices that predate the dated terms.

Nothing independent records the rates and fees of such an invoice. So it is checked only against its events,
and against the copies of those rates and fees that its own lines store in `basis`.
"""

from dataclasses import replace
from fractions import Fraction

from billing.verify.foundation.findings import Report
from billing.verify.foundation.lines import (
    BillSettings,
    Line,
    check_invoice_amounts,
    listed_subtotal,
    stated_line,
    with_commitment_and_discount,
)
from billing.verify.foundation.records import Record
from billing.verify.metering.rating import (
    MeteredRate,
    PeriodUsage,
    offsets_in_trial,
    price_usage,
    stored_carry_forwards,
)
from billing.verify.metering.usage_replay import UsageReplay


def _usage_lines(invoice: Record, usage: UsageReplay, report: Report, voiding: Record | None) -> list[Line]:
    """Returns the usage lines that the invoice should have, priced at its own copies of the rates.

    With `voiding`, the lines are for the events that the period had left after that voiding.
    """
    number = usage.numbers[invoice.period_id]
    copies = [row.basis for row in invoice.lines if row.kind == "USAGE"]
    if voiding:
        period_usage = PeriodUsage(
            usage.without_voided(usage.tabs[number].cells, voiding.step + 1),
            cap=usage.timeline.stored[number].spend_cap,
        )
    else:
        billed = [cell for cell in usage.events.cells if cell.segment_id in invoice.segment_ids]
        period_usage = PeriodUsage(usage.without_voided(billed, invoice.step))
    for copy in copies:
        rate = copy["rate"]
        equivalent = {meter_id: key == rate["dimension_key"] for meter_id, key in rate.get("joined", ())}
        facts = rate | {"dimension_table": rate["dimension_rates"]}
        period_usage.rates[rate["price_id"]] = MeteredRate(
            facts, Fraction(rate.get("flat_paid", 0)), {rate["meter_id"]: True, **equivalent}
        )
    if not voiding and any(copy.get("uncapped") for copy in copies):
        # The spend cap lowered these lines, so together they come to exactly the cap.
        period_usage.cap = sum(copy["amount"] for copy in copies)
    priced_meters = {meter_id for each in period_usage.rates.values() for meter_id in each.meters}
    for meter_id in {cell.meter_id for cell in period_usage.cells} - priced_meters:
        report.add_difference(
            f"its line for '{usage.events.meters[meter_id].event_name}'", "missing", "there"
        )
    for segment_id in invoice.segment_ids:
        report.check(
            "the period of some of its events",
            usage.numbers.get(usage.segments[segment_id].period_id),
            number,
        )

    carried = stored_carry_forwards(usage.timeline.stored.get(number - 1))
    # A dated reissue, or a correction for voided events, follows the current rules. The original charged a
    # tier's flat fee on every line that reached it, so each of its rates is priced alone.
    follows_current_rules = invoice.step or voiding
    if follows_current_rules:
        rate_groups = [period_usage.rates]
        if usage.timeline.stored[number].is_trial:
            carried = offsets_in_trial(period_usage)
    else:
        rate_groups = [{price_id: rate} for price_id, rate in period_usage.rates.items()]
    lines = []
    for rates in rate_groups:
        group = replace(period_usage, rates=rates)
        lines += price_usage(usage.events, group, carried)
        usage.tabs[number].flat_fees.update(group.flat_fees)
    return [replace(line, covers=(invoice.period_start, invoice.period_end)) for line in lines]


def _from_its_copy(row: Record) -> Line:
    """Recomputes a fee line or an unused time line from the inputs that the line stores."""
    line, copy = stated_line(row), row.basis
    if line.tariff:
        whole, _ = line.tariff.price(Fraction(copy["quantity"]))
        return replace(
            line, amount=whole * copy["seconds"] // copy["cycle_seconds"], quantity=Fraction(copy["quantity"])
        )
    # Unused time is a share of what was paid, and at most what had not been refunded.
    share = copy["paid"] * copy["seconds"] // copy["paid_seconds"]
    return replace(line, amount=-max(0, min(share, copy["paid"] - copy["refunded"])))


def lines_from_copies(
    invoice: Record, usage: UsageReplay, report: Report, voiding: Record | None = None
) -> list[Line]:
    """Returns the lines that an undated invoice should have, as issued or after `voiding`."""
    lines = [_from_its_copy(row) for row in invoice.lines if row.kind in ("FEE", "UNUSED_TIME")]
    if invoice.kind in ("RENEWAL", "PLAN_CHANGE"):
        lines += _usage_lines(invoice, usage, report, voiding)
    return with_commitment_and_discount(lines, BillSettings.stated_on(invoice))


def check_against_copies(invoice: Record, usage: UsageReplay, report: Report) -> None:
    """Compares an undated invoice with the lines recomputed from its events and its own copies."""
    terms, lines = BillSettings.stated_on(invoice), lines_from_copies(invoice, usage, report)
    if listed_subtotal(lines) < 0:
        # The unused time exceeded the charges, and a line moved the difference to account credit.
        lines.append(Line("TO_BALANCE", -listed_subtotal(lines)))
    check_invoice_amounts(invoice, lines, terms, report)
