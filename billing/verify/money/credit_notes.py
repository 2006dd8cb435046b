"""Checks that each credit allocation has a cause and a credit note, and stays within what was paid."""

from datetime import timedelta

from billing.verify.foundation.findings import Report
from billing.verify.foundation.records import Record
from billing.verify.money.credit_allocations import (
    SETTLED,
    InvoiceRemainder,
    allocation_total,
    report_on_allocation,
)
from billing.verify.money.refunds import check_chargeback, check_dispute, check_refund, check_reversal

# How long before its invoice a credit note may be dated, since the clocks of hosts differ.
CLOCK_SKEW = timedelta(hours=1)


def _check_note(note: Record, reason: str, amount: int, tax: int, report: Report) -> None:
    report.check("its reason", note.reason, reason)
    report.check("its amount", note.amount, amount)
    report.check("its tax", note.tax_amount, tax)


def _check_credit_notes(invoice: Record, report: Report) -> None:
    """Checks that the invoice has exactly the credit notes that it should.

    Each completed allocation has one. A void invoice has one more, for its whole total.
    """
    unmatched = {each.credit_note_id: each for each in invoice.repayments if each.state == "DONE"}
    needs_void_note = invoice.status == "VOID"
    undated = {each.credit_note_id for each in invoice.repayments if not each.step}
    undated_taxes = {note.tax_amount for note in invoice.credit_notes if note.id in undated} - {0}
    for note in invoice.credit_notes:
        on_note = report.on_credit_note(note, invoice)
        if allocation := unmatched.pop(note.id, None):
            tax = sum(tax for _, _, tax in allocation.share_fields)
            # An undated refund's tax was rounded in another way, and its reversal mirrors that.
            if not allocation.step or -note.tax_amount in undated_taxes:
                tax = note.tax_amount
            _check_note(note, allocation.reason, allocation_total(allocation), tax, on_note)
        elif needs_void_note:
            needs_void_note = False
            reason = "REISSUE" if invoice.replacements else "VOID"
            _check_note(note, reason, invoice.total, invoice.tax_amount, on_note)
            for replacement in invoice.replacements:
                on_note.check("its date", note.issued_at, replacement.issued_at)
        else:
            on_note.add_difference("the credit note", note.amount, "absent, since nothing went back")
        if note.issued_at < invoice.issued_at - CLOCK_SKEW:
            on_note.add_difference("its date", note.issued_at, "after its invoice's")
    # An undated allocation has a credit note only if it is a refund.
    missing = [allocation_total(each) for each in unmatched.values() if each.step or each.reason == "REFUND"]
    if needs_void_note:
        missing.append(invoice.total)
    for amount in missing:
        report.on_invoice(invoice).add_difference("its credit note", "missing", amount)


def _has_other_cause(allocation: Record, invoice: Record) -> bool:
    """Returns whether the allocation is for unused time, voided events or a threshold invoice's surplus.

    The amount of each of those is checked together with its cause.
    """
    if allocation.reason == "VOIDED_EVENTS":
        return bool(allocation.voiding_id)
    if allocation.reason == "SURPLUS":
        return bool(invoice.kind == "THRESHOLD")
    return bool(allocation.reason == "UNUSED_TIME")


def _check_causes(invoice: Record, customer: Record, report: Report) -> None:
    """Checks each allocation against its cause, and that each refund and lost dispute has its allocation."""
    by_id = {allocation.id: allocation for allocation in invoice.repayments}
    unmatched_refunds = {refund.repayment_id: refund for refund in invoice.refunds if refund.repayment_id}
    failed_refunds = {refund.reversal_id: refund for refund in invoice.refunds if refund.status == "FAILED"}
    # Each dispute's chargebacks that have not been reversed.
    chargebacks: dict[int, list[Record]] = {dispute.id: [] for dispute in invoice.disputes}
    for allocation in invoice.repayments:
        on_allocation = report_on_allocation(allocation, invoice, report)
        refund, failed = unmatched_refunds.pop(allocation.id, None), failed_refunds.get(allocation.id)
        if refund:
            check_refund(refund, allocation, invoice, customer, on_allocation)
        elif failed and failed.repayment_id in by_id:
            check_reversal(
                allocation, by_id[failed.repayment_id], failed.amount - failed.uncovered, on_allocation
            )
        elif allocation.dispute_id in chargebacks and allocation_total(allocation) > 0:
            check_chargeback(allocation, invoice, customer, on_allocation)
            chargebacks[allocation.dispute_id].append(allocation)
        elif chargebacks.get(allocation.dispute_id):
            undone = chargebacks[allocation.dispute_id].pop()
            check_reversal(allocation, undone, allocation_total(undone), on_allocation)
        elif not _has_other_cause(allocation, invoice):
            on_allocation.add_difference("its cause", None, "a refund, a dispute, a change or voided events")
    on_invoice = report.on_invoice(invoice)
    for refund in invoice.refunds:
        # A refund made in the gateway's dashboard may have found nothing left of the payment to credit.
        nothing_to_credit = refund.made_outside and refund.amount == refund.uncovered
        lacks_allocation = refund.repayment_id is None or refund.repayment_id in unmatched_refunds
        if refund.status != "FAILED" and lacks_allocation and not nothing_to_credit:
            on_invoice.add_difference(f"the credit for refund {refund.public_id}", "missing", refund.amount)
    for dispute in invoice.disputes:
        check_dispute(dispute, invoice, on_invoice)


def check_credit_allocations(invoice: Record, customer: Record, report: Report) -> None:
    """Checks an invoice's credit allocations and credit notes, and that they take no more than was paid."""
    on_invoice = report.on_invoice(invoice)
    _check_causes(invoice, customer, report)
    for allocation in invoice.unused_time:
        # Unused time is reserved at a change, and credited only once the change's invoice is settled.
        if invoice.status == "VOID":
            state = "DROPPED"
        elif invoice.status in SETTLED:
            state = "DONE"
        else:
            state = "RESERVED"
        on_invoice.check("being a change, since unused time pays it,", invoice.kind.endswith("_CHANGE"), True)
        if allocation.step:
            on_invoice.check(
                f"the state of its unused time, since it is {invoice.status},", allocation.state, state
            )
    _check_credit_notes(invoice, report)

    if credited := sum(allocation_total(each) for each in invoice.repayments if each.state != "DROPPED"):
        remainder = InvoiceRemainder(invoice, customer)
        amounts_left = [
            *remainder.net.values(),
            *remainder.tax.values(),
            remainder.payment,
            *remainder.grants.values(),
            remainder.netted,
        ]
        if invoice.status not in SETTLED or min(amounts_left) < 0:
            on_invoice.add_difference(
                "what went back from it", credited, "no more of any line, or its tax, than was paid"
            )
