"""Turns a bill into rows and remarks of text, so that emails, pages and PDFs all word it the same way."""

from datetime import datetime
from zoneinfo import ZoneInfo

import msgspec

from billing.bill import Bill, BillSettings, Kind, Line, Treatment
from billing.invoicing.credit_notes import credited_lines
from billing.invoicing.quotes import Projection
from billing.models import CreditAllocation, CreditNote, Invoice
from catalog.currencies import money
from catalog.foundation.formats.vat import vat_number
from catalog.numbers import decimal_text
from catalog.price_text import show_cost, show_quantity, show_tiers, unit_name
from catalog.pricing import Tariff
from subscriptions.email_content import AmountRow
from usage.rating import Charge


def format_day(moment: datetime, zone: str = "UTC") -> str:
    """Returns the date of a moment in a time zone, such as "1 Mar 2027"."""
    local = moment.astimezone(ZoneInfo(zone))
    return f"{local.day} {local:%b %Y}"


def format_span(start: datetime, end: datetime, zone: str = "UTC") -> str:
    return f"{format_day(start, zone)} to {format_day(end, zone)}"


def format_invoice_period(invoice: Invoice) -> str:
    """Returns the period that an invoice covers, such as "1 Mar 2027 to 1 Apr 2027"."""
    return format_span(invoice.period_start, invoice.period_end, invoice.zone)


def _tariff_and_unit(line: Line) -> tuple[Tariff, str] | None:
    """Returns the tariff that priced a usage or fee line and the name of its units, or else None."""
    if line.basis and line.kind == Kind.USAGE:
        charge = msgspec.convert(line.basis, Charge)
        return charge.rate.tariff_for(charge.dimension), unit_name(charge.rate.event_name)
    if line.basis and line.kind == Kind.FEE:
        return msgspec.convert(line.basis["tariff"], Tariff), unit_name("")
    return None


def _explain_line(line: Line, currency: str) -> tuple[str, tuple[AmountRow, ...]]:
    """Returns the text that explains a line's arithmetic, and a row for each of its tiers.

    The line's stored `detail` is used as it is, except in two cases where it would be hard to read. Tiers
    each get a row of their own. A rate below one minor unit is restated as the price of a larger number of
    units.
    """
    priced_by = _tariff_and_unit(line)
    if not priced_by:
        return line.detail, ()
    tariff, unit = priced_by
    if not (tariff.tiers or 0 < tariff.unit_amount < 1):
        return line.detail, ()
    # Only the cost at the start of the detail is reworded. A detail that begins otherwise is left alone.
    rest = line.detail.removeprefix(show_cost(tariff, line.quantity, currency))
    if rest == line.detail:
        return line.detail, ()
    if not tariff.tiers:
        return show_cost(tariff, line.quantity, currency, unit) + rest, ()
    tiers = show_tiers(tariff, line.quantity, currency, unit)
    parts = tuple(AmountRow(tier.label, money(tier.amount, currency), tier.detail) for tier in tiers)
    return show_quantity(tariff, line.quantity) + rest, parts


def line_row(line: Line, currency: str, zone: str = "UTC") -> AmountRow:
    fee_dates = ""
    if line.kind == Kind.FEE and line.period_start and line.period_end:
        fee_dates = format_span(line.period_start, line.period_end, zone)
    detail, parts = _explain_line(line, currency)
    return AmountRow(line.description, money(line.amount, currency), detail, fee_dates, parts=parts)


def line_rows(bill: Bill) -> list[AmountRow]:
    return [line_row(line, bill.terms.currency, bill.terms.zone) for line in bill.lines]


def tax_label(terms: BillSettings) -> str:
    if terms.relief:
        return "Tax (exempt)" if terms.relief == Treatment.EXEMPT else "Tax (reverse charge)"
    percent = decimal_text(terms.tax_rate * 100)
    return f"Tax ({percent}%, included)" if terms.inclusive else f"Tax ({percent}%)"


def tax_remarks(invoice: Invoice) -> list[str]:
    """Returns the sentences that an exempt or reverse-charge invoice must print. Other invoices have none."""
    terms = invoice.terms
    if terms.relief == Treatment.EXEMPT:
        return [f"Exempt from tax: {terms.relief_reason}" if terms.relief_reason else "Exempt from tax."]
    if terms.relief == Treatment.REVERSE_CHARGE:
        seller, store = invoice.seller, invoice.store
        seller_tax_id = seller.tax_id or store.tax_id
        kind = "VAT" if vat_number(seller_tax_id, seller.country or store.country) else "tax"
        notes = ["Reverse charge: the buyer accounts for VAT (Article 196 of Directive 2006/112/EC)."]
        if seller_tax_id:
            notes.append(f"Seller's {kind} number: {seller_tax_id}")
        notes.append(f"Buyer's VAT number: {invoice.buyer.tax_id}")
        return notes
    return []


def total_rows(bill: Bill, carried: int = 0, credit: int = 0, unused_time: int = 0) -> list[AmountRow]:
    """Returns the rows below a bill's lines: the subtotal, the tax, the total and what credit pays.

    `carried` is the amount carried from earlier invoices. `credit` is all the credit applied, and
    `unused_time` is the part of it that comes from a plan change.
    """
    currency, total = bill.terms.currency, bill.total + carried
    rows = [
        AmountRow("Before tax" if bill.terms.inclusive else "Subtotal", money(bill.subtotal, currency)),
        AmountRow(tax_label(bill.terms), money(bill.tax_amount, currency)),
    ]
    if carried:
        rows.append(AmountRow("Carried from earlier invoices", money(carried, currency)))
    rows.append(AmountRow("Total", money(total, currency), strong=True))
    if unused_time:
        rows.append(AmountRow("Paid with unused time", money(-unused_time, currency)))
    if credit > unused_time:
        rows.append(AmountRow("Paid with credits", money(unused_time - credit, currency)))
    if credit:
        rows.append(AmountRow("After credits", money(total - credit, currency), strong=True))
    return rows


def bill_tables(source: Invoice | Projection | Bill) -> dict[str, list[AmountRow]]:
    """Returns the rows that templates need to show a bill, under the keys "lines" and "totals"."""
    if isinstance(source, Bill):
        return {"lines": line_rows(source), "totals": total_rows(source)}
    bill = source.bill
    is_change = isinstance(source, Invoice) and source.kind in Invoice.PLAN_CHANGE_KINDS
    unused = getattr(source, "unused_time", None) if is_change else None
    return {
        "lines": line_rows(bill),
        "totals": total_rows(
            bill, source.carried_amount, source.credit_applied, unused.applied if unused else 0
        ),
    }


def describe_payment_status(invoice: Invoice) -> str:
    """Returns a phrase that says whether the invoice is paid, void, carried or due."""
    amount = money(invoice.amount_due, invoice.currency)
    if invoice.paid_at:
        return f"Paid on {format_day(invoice.paid_at, invoice.zone)}"
    if invoice.status == Invoice.Status.VOID:
        return "Void: nothing is owed on this invoice"
    if invoice.status == Invoice.Status.CARRIED:
        return f"{amount} is carried to the next invoice"
    return (
        f"{amount} due by {format_day(invoice.pay_by, invoice.zone)}" if invoice.pay_by else f"{amount} due"
    )


def _unused_time_remarks(unused: CreditAllocation, currency: str) -> list[str]:
    """Returns a remark that says which invoice a plan change's unused time came from, if it paid anything."""
    if not unused.applied or unused.state == CreditAllocation.State.DROPPED:
        return []
    by = f", under credit note {unused.credit_note}" if unused.credit_note else ""
    words = f"The unused time is from invoice {unused.invoice}{by}."
    surplus = unused.amount - unused.applied
    return [f"{words} Another {money(surplus, currency)} of it goes to your credits." if surplus else words]


def remainder_remarks(invoice: Invoice) -> list[str]:
    """Returns a remark about the remainder that the gateway could not charge, if there is one.

    A gateway moves only round amounts of some currencies, and the rest is carried to the next invoice.
    """
    if not invoice.carried_on:
        return []
    remainder = money(invoice.carried_on, invoice.currency)
    return [f"A card cannot be charged the last {remainder}, which joins the next invoice."]


def invoice_remarks(invoice: Invoice) -> list[str]:
    """Returns the paragraphs that are printed below an invoice's totals."""
    notes = tax_remarks(invoice)
    if invoice.replaces:
        notes.append(f"Replaces invoice {invoice.replaces}.")
    if invoice.kind in Invoice.PLAN_CHANGE_KINDS:
        unused = getattr(invoice, "unused_time", None)
        if unused:
            notes += _unused_time_remarks(unused, invoice.currency)
    notes += remainder_remarks(invoice)
    notes += [
        f"Credit note {note} of {format_day(note.issued_at, invoice.zone)}: {money(note.amount, invoice.currency)}, "
        f"of which {money(note.tax_amount, invoice.currency)} is tax ({note.get_reason_display().lower()})."
        for note in invoice.credit_notes_in_order
    ]
    if invoice.payable and invoice.transfer_instructions:
        notes.append(invoice.transfer_instructions)
    return notes


_PURPOSE_BY_REASON = {
    "REISSUE": "cancels invoice {}, which has been replaced",
    "VOID": "cancels invoice {}, on which nothing is owed",
    "REFUND": "is for a refund of invoice {}",
    "UNUSED_TIME": "is for time on invoice {} that a change left unused",
    "CHARGEBACK": "is for a payment of invoice {} that the bank took back",
    "VOIDED_EVENTS": "is for usage on invoice {} that should not have been billed",
    "SURPLUS": "is for what invoice {} billed above its period's cost",
    "REVERSAL": "takes back an earlier credit on invoice {}, whose money has returned to us",
}


def credit_note_purpose(note: CreditNote) -> str:
    """Returns a sentence that says why the credit note was issued."""
    amount = money(note.amount, note.invoice.currency)
    return f"This credit note of {amount} {_PURPOSE_BY_REASON[note.reason].format(note.invoice)}."


def credit_note_tables(note: CreditNote) -> dict[str, list[AmountRow]]:
    """Returns a credit note's rows, in the shape that `bill_tables` gives.

    A credit note that voids an invoice repeats the whole invoice. Any other lists what it credits of each
    line.
    """
    invoice, currency = note.invoice, note.invoice.currency
    if note.reason in CreditNote.VOIDING:
        return {"lines": line_rows(invoice.bill), "totals": total_rows(invoice.bill, invoice.carried_amount)}
    terms, shares = invoice.terms, credited_lines(note)
    carried = sum(share.net for _, share in shares if share.line is None)
    lines = [
        AmountRow(text, money(terms.listed_amount(share.net, share.tax), currency))
        for text, share in shares
        if share.line is not None
    ]
    credited = Bill([], terms, note.amount - note.tax_amount - carried, note.tax_amount)
    return {"lines": lines, "totals": total_rows(credited, carried)}


def credit_note_remarks(note: CreditNote) -> list[str]:
    as_credit = sum(entry.amount for entry in note.ledger.all())
    notes = [credit_note_purpose(note)]
    if as_credit:
        notes.append(f"{money(as_credit, note.invoice.currency)} of it has gone to your credits.")
    return [*notes, *tax_remarks(note.invoice)]
