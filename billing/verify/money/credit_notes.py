"""That each repayment has its cause, each credit note its repayment, and that no more went back than was paid."""

from datetime import timedelta

from billing.verify.basics.findings import Report
from billing.verify.basics.records import Row
from billing.verify.money.refunds import check_chargeback, check_dispute, check_refund, check_reversal
from billing.verify.money.repayments import SETTLED, Kept, amount_of, on_repayment

CLOCK_SKEW = timedelta(hours=1)


def _check_note(note: Row, reason: str, amount: int, tax: int, report: Report) -> None:
    report.check("its reason", note.reason, reason)
    report.check("its amount", note.amount, amount)
    report.check("its tax", note.tax_amount, tax)


def _check_credit_notes(invoice: Row, report: Report) -> None:
    due = {each.credit_note_id: each for each in invoice.repayments if each.state == "DONE"}
    voided = invoice.status != "VOID"
    undated = {each.credit_note_id for each in invoice.repayments if not each.step}
    undated_taxes = {note.tax_amount for note in invoice.credit_notes if note.id in undated} - {0}
    for note in invoice.credit_notes:
        on_note = report.on_credit_note(note, invoice)
        if repayment := due.pop(note.id, None):
            tax = sum(tax for _, _, tax in repayment.share_fields)
            # Version 0.1.0 rounded a refund's tax in another way, and a reversal mirrors that.
            if not repayment.step or -note.tax_amount in undated_taxes:
                tax = note.tax_amount
            _check_note(note, repayment.reason, amount_of(repayment), tax, on_note)
        elif voided:
            on_note.differs("the credit note", note.amount, "absent, since nothing went back")
        else:
            voided = True
            _check_note(
                note,
                "REISSUE" if invoice.replacements else "VOID",
                invoice.total,
                invoice.tax_amount,
                on_note,
            )
            for replacement in invoice.replacements:
                on_note.check("its date", note.issued_at, replacement.issued_at)
        if note.issued_at < invoice.issued_at - CLOCK_SKEW:
            on_note.differs("its date", note.issued_at, "after its invoice's")
    missing = [amount_of(each) for each in due.values() if each.step or each.reason == "REFUND"]
    for amount in missing if voided else [*missing, invoice.total]:
        report.on_invoice(invoice).differs("its credit note", "missing", amount)


def _check_causes(invoice: Row, customer: Row, report: Report) -> None:
    by_id = {repayment.id: repayment for repayment in invoice.repayments}
    refunds = {refund.repayment_id: refund for refund in invoice.refunds if refund.repayment_id}
    failed = {refund.reversal_id: refund for refund in invoice.refunds if refund.status == "FAILED"}
    standing: dict[int, list[Row]] = {dispute.id: [] for dispute in invoice.disputes}
    for repayment in invoice.repayments:
        on_it = on_repayment(repayment, invoice, report)
        if refund := refunds.pop(repayment.id, None):
            check_refund(refund, repayment, invoice, customer, on_it)
        elif (refund := failed.get(repayment.id)) and refund.repayment_id in by_id:
            check_reversal(repayment, by_id[refund.repayment_id], refund.amount - refund.uncovered, on_it)
        elif repayment.dispute_id in standing and amount_of(repayment) > 0:
            check_chargeback(repayment, invoice, customer, on_it)
            standing[repayment.dispute_id].append(repayment)
        elif standing.get(repayment.dispute_id):
            undone = standing[repayment.dispute_id].pop()
            check_reversal(repayment, undone, amount_of(undone), on_it)
        elif not {
            "UNUSED_TIME": True,  # The change that it is for checks it.
            "VOIDED_EVENTS": repayment.voiding_id,
            "SURPLUS": invoice.kind == "THRESHOLD",
        }.get(repayment.reason):
            on_it.differs("its cause", None, "a refund, a dispute, a change or voided events")
    on_invoice = report.on_invoice(invoice)
    for refund in invoice.refunds:
        owed = refund.amount - refund.uncovered or not refund.made_outside
        if (
            refund.status != "FAILED"
            and owed
            and (refund.repayment_id is None or refund.repayment_id in refunds)
        ):
            on_invoice.differs(f"the credit for refund {refund.public_id}", "missing", refund.amount)
    for dispute in invoice.disputes:
        check_dispute(dispute, invoice, on_invoice)


def check_repayments(invoice: Row, customer: Row, report: Report) -> None:
    on_invoice = report.on_invoice(invoice)
    _check_causes(invoice, customer, report)
    for repayment in invoice.unused_time:
        state = "DROPPED" if invoice.status == "VOID" else "DONE" if invoice.status in SETTLED else "RESERVED"
        on_invoice.check("being a change, since unused time pays it,", invoice.kind.endswith("_CHANGE"), True)
        if repayment.step:
            on_invoice.check(
                f"the state of its unused time, since it is {invoice.status},", repayment.state, state
            )
    _check_credit_notes(invoice, report)

    if gone := sum(amount_of(each) for each in invoice.repayments if each.state != "DROPPED"):
        kept = Kept(invoice, customer)
        rests = [*kept.net.values(), *kept.tax.values(), kept.payment, *kept.grants.values(), kept.netted]
        if invoice.status not in SETTLED or min(rests) < 0:
            on_invoice.differs(
                "what went back from it", gone, "no more of any line, or its tax, than was paid"
            )
