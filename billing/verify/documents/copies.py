"""Invoices from before terms were dated. All that they can be held against is their events and their own copies."""

from dataclasses import replace
from fractions import Fraction

from billing.verify.basics.findings import Report
from billing.verify.basics.lines import (
    Line,
    Terms,
    check_figures,
    stated_line,
    subtotal,
    with_commitment_and_discount,
)
from billing.verify.basics.records import Row
from billing.verify.counting.tabs import Rate, Tab, offsets_in_trial, price_usage, stored_debts
from billing.verify.counting.usage import Usage


def _usage_lines(invoice: Row, usage: Usage, report: Report, voiding: Row | None) -> list[Line]:
    number = usage.numbers[invoice.period_id]
    copies = [row.basis for row in invoice.lines if row.kind == "USAGE"]
    if voiding:
        tab = Tab(
            usage.standing(usage.tabs[number].cells, voiding.step + 1),
            cap=usage.timeline.stored[number].spend_cap,
        )
    else:
        billed = [cell for cell in usage.events.cells if cell.segment_id in invoice.segment_ids]
        tab = Tab(usage.standing(billed, invoice.step))
    for copy in copies:
        rate = copy["rate"]
        joined = {meter_id: key == rate["dimension_key"] for meter_id, key in rate.get("joined", ())}
        facts = rate | {"dimension_table": rate["dimension_rates"]}
        tab.rates[rate["price_id"]] = Rate(
            facts, Fraction(rate.get("flat_paid", 0)), {rate["meter_id"]: True, **joined}
        )
    if not voiding and any(copy.get("uncapped") for copy in copies):
        tab.cap = sum(copy["amount"] for copy in copies)
    for meter_id in {cell.meter_id for cell in tab.cells}.difference(
        *(rate.meters for rate in tab.rates.values())
    ):
        report.differs(f"its line for '{usage.events.meters[meter_id].event_name}'", "missing", "there")
    for segment_id in invoice.segment_ids:
        report.check(
            "the period of some of its events",
            usage.numbers.get(usage.segments[segment_id].period_id),
            number,
        )

    debts = stored_debts(usage.timeline.stored.get(number - 1))
    as_today = invoice.step or voiding
    if as_today and usage.timeline.stored[number].is_trial:
        debts = offsets_in_trial(tab)
    # Then, a tier's flat fee was charged on every line that reached it.
    groups = [tab.rates] if as_today else [{price_id: rate} for price_id, rate in tab.rates.items()]
    lines, flat_fees = [], usage.tabs[number].flat_fees
    for rates in groups:
        lines += price_usage(usage.events, priced := replace(tab, rates=rates), debts)
        flat_fees |= priced.flat_fees
    return [replace(line, covers=(invoice.period_start, invoice.period_end)) for line in lines]


def _from_its_copy(row: Row) -> Line:
    line, copy = stated_line(row), row.basis
    if line.tariff:
        whole, _ = line.tariff.price(Fraction(copy["quantity"]))
        return replace(
            line, amount=whole * copy["seconds"] // copy["cycle_seconds"], quantity=Fraction(copy["quantity"])
        )
    share = copy["paid"] * copy["seconds"] // copy["paid_seconds"]
    return replace(line, amount=-max(0, min(share, copy["paid"] - copy["refunded"])))


def lines_from_copies(invoice: Row, usage: Usage, report: Report, voiding: Row | None = None) -> list[Line]:
    """As it was issued, or as its period stood after a voiding."""
    lines = [_from_its_copy(row) for row in invoice.lines if row.kind in ("FEE", "UNUSED_TIME")]
    if invoice.kind in ("RENEWAL", "PLAN_CHANGE"):
        lines += _usage_lines(invoice, usage, report, voiding)
    return with_commitment_and_discount(lines, Terms.on(invoice))


def check_against_copies(invoice: Row, usage: Usage, report: Report) -> None:
    terms, lines = Terms.on(invoice), lines_from_copies(invoice, usage, report)
    if subtotal(lines) < 0:
        lines.append(Line("TO_BALANCE", -subtotal(lines)))
    check_figures(invoice, lines, terms, report)
