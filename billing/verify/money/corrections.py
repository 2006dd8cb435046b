"""What a settled invoice should have given back when some of its events were voided."""

from fractions import Fraction

from billing.verify.basics.arithmetic import nearest, share_out
from billing.verify.basics.findings import Report
from billing.verify.basics.lines import Line, Terms, net_and_tax, stated_line, tax_of
from billing.verify.basics.records import Row
from billing.verify.money.repayments import SETTLED, Kept, amount_of, check_taken, on_repayment, take


def _named_refunds(invoice: Row, step: int) -> list[Row]:
    """The repayments of refunds that named their lines, and had been asked for and not failed by that step."""
    by_id = {each.id: each for each in invoice.repayments}
    standing = []
    for refund in invoice.refunds:
        if refund.lines and (repayment := by_id[refund.repayment_id]).step < step:
            failed = by_id[refund.reversal_id].step if refund.reversal_id else repayment.dropped_step
            standing += [] if failed and failed < step else [repayment]
    return standing


def _due(invoice: Row, lines: list[Line], voiding: Row, kept: Kept) -> list[list[int | None]]:
    terms = Terms.on(invoice)
    rate, (costs, their_tax) = terms.tax_rate, net_and_tax(lines, terms, tax_of(lines, terms))
    now = {lines[index or 0].key: net for index, net in costs.items()}
    billed, tax_over = dict(kept.paid_for), kept.tax_paid - sum(their_tax.values())
    for earlier in invoice.repayments:
        if earlier.voiding_id and earlier.step < voiding.step:
            for index, net, tax in earlier.share_fields:
                billed[index] -= net
                tax_over -= tax
    named = [share for each in _named_refunds(invoice, voiding.step) for share in each.share_fields]
    for index in billed:
        net, tax = (sum(share[at] for share in named if share[0] == index) for at in (1, 2))
        early = min(net, max(0, billed[index] - now.get(stated_line(invoice.lines[index]).key, 0)))
        billed[index] -= early
        tax_over -= nearest(Fraction(tax * early, net or 1))
    over = sum(billed.values()) - sum(now.values())
    if over < 0 or over + terms.inside(tax_over) <= 0:
        return []
    in_total = over + tax_over
    over = max(0, min(over, in_total))

    fallen = [
        max(0, net - now.get(stated_line(invoice.lines[index]).key, 0)) for index, net in billed.items()
    ]
    nets = {
        index: min(part, kept.net[index]) for index, part in zip(billed, share_out(over, fallen), strict=True)
    }
    cut = sum(nets.values()) < over
    tax_back = max(0, min(tax_over, nearest(sum(nets.values()) * rate)) if cut else tax_over)
    parts = share_out(tax_back, list(nets.values()))
    taxes = {index: min(part, kept.tax[index]) for index, part in zip(nets, parts, strict=True)}
    spare = [0 if cut else kept.tax[index] - taxes[index] for index in nets]
    for index, part in zip(
        nets, share_out(min(tax_back - sum(taxes.values()), sum(spare)), spare), strict=True
    ):
        taxes[index] += part
    return take(min(sum(nets.values()) + sum(taxes.values()), kept.money), nets, taxes)


def check_correction(invoice: Row, lines: list[Line], voiding: Row, customer: Row, report: Report) -> None:
    """`lines` are what the invoice would say without the events."""
    on_invoice = report.on_invoice(invoice)
    on_invoice.check(
        "being settled, since it was not reissued for voided events,", invoice.status in SETTLED, True
    )
    kept = Kept(invoice, customer, voiding.step)
    shares = _due(invoice, lines, voiding, kept)
    amount = sum((net or 0) + (tax or 0) for _, net, tax in shares)
    stated = [each for each in invoice.repayments if each.voiding_id == voiding.id]
    on_invoice.check("what went back for voided events", sum(map(amount_of, stated)), amount)
    for repayment in stated:
        on_it = on_repayment(repayment, invoice, report)
        check_taken(repayment, shares, kept.sources(amount, payment_first=voiding.refund), on_it)
        on_it.check("its reason", repayment.reason, "REFUND" if voiding.refund else "VOIDED_EVENTS")
        if not voiding.refund:
            on_it.check("its state", repayment.state, "DONE")
