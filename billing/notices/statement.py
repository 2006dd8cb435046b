"""A bill as rows of text, the same in emails, pages and the PDF."""

from datetime import datetime
from zoneinfo import ZoneInfo

import msgspec

from billing.bill import Bill, Kind, Line, Terms, Treatment
from billing.invoicing.credit_notes import credited_lines
from billing.invoicing.quotes import Projection
from billing.models import CreditNote, Invoice, Repayment
from catalog.arithmetic import show_cost, show_quantity, show_tiers, unit_of
from catalog.currencies import money
from catalog.foundation.vat import vat_number
from catalog.numbers import plain
from catalog.pricing import Tariff
from subscriptions.outbox import Row
from usage.rating import Charge


def day(moment: datetime, zone: str = "UTC") -> str:
    local = moment.astimezone(ZoneInfo(zone))
    return f"{local.day} {local:%b %Y}"


def span(start: datetime, end: datetime, zone: str = "UTC") -> str:
    return f"{day(start, zone)} to {day(end, zone)}"


def covered(invoice: Invoice) -> str:
    return span(invoice.period_start, invoice.period_end, invoice.zone)


def _priced_by(line: Line) -> tuple[Tariff, str] | None:
    """Its tariff, and the name of its units."""
    if line.basis and line.kind == Kind.USAGE:
        charge = msgspec.convert(line.basis, Charge)
        return charge.rate.tariff_for(charge.dimension), unit_of(charge.rate.event_name)
    if line.basis and line.kind == Kind.FEE:
        return msgspec.convert(line.basis["tariff"], Tariff), unit_of("")
    return None


def _explained(line: Line, currency: str) -> tuple[str, tuple[Row, ...]]:
    """Its stored arithmetic, with each tier on a row of its own, and no rate below one minor unit."""
    tariff, unit = _priced_by(line) or (None, "")
    if not tariff or not (tariff.tiers or 0 < tariff.unit_amount < 1):
        return line.detail, ()
    rest = line.detail.removeprefix(show_cost(tariff, line.quantity, currency))
    if rest == line.detail:
        return line.detail, ()
    if not tariff.tiers:
        return show_cost(tariff, line.quantity, currency, unit) + rest, ()
    tiers = show_tiers(tariff, line.quantity, currency, unit)
    parts = tuple(Row(tier.label, money(tier.amount, currency), tier.detail) for tier in tiers)
    return show_quantity(tariff, line.quantity) + rest, parts


def line_row(line: Line, currency: str, zone: str = "UTC") -> Row:
    covers = (
        line.kind == Kind.FEE
        and line.period_start
        and line.period_end
        and span(line.period_start, line.period_end, zone)
    )
    detail, parts = _explained(line, currency)
    return Row(line.description, money(line.amount, currency), detail, covers or "", parts=parts)


def line_rows(bill: Bill) -> list[Row]:
    return [line_row(line, bill.terms.currency, bill.terms.zone) for line in bill.lines]


def tax_label(terms: Terms) -> str:
    if terms.relief:
        return "Tax (exempt)" if terms.relief == Treatment.EXEMPT else "Tax (reverse charge)"
    return f"Tax ({plain(terms.tax_rate * 100)}%{', included' * terms.inclusive})"


def tax_remarks(invoice: Invoice) -> list[str]:
    terms = invoice.terms
    if terms.relief == Treatment.EXEMPT:
        return [f"Exempt from tax: {terms.relief_reason}" if terms.relief_reason else "Exempt from tax."]
    if terms.relief == Treatment.REVERSE_CHARGE:
        seller, store = invoice.seller, invoice.store
        sellers = seller.tax_id or store.tax_id
        kind = "VAT" if vat_number(sellers, seller.country or store.country) else "tax"
        return [
            "Reverse charge: the buyer accounts for VAT (Article 196 of Directive 2006/112/EC).",
            *([f"Seller's {kind} number: {sellers}"] if sellers else []),
            f"Buyer's VAT number: {invoice.buyer.tax_id}",
        ]
    return []


def total_rows(bill: Bill, carried: int = 0, credit: int = 0, unused_time: int = 0) -> list[Row]:
    """`unused_time` is a part of `credit`."""
    currency, total = bill.terms.currency, bill.total + carried
    rows = [
        Row("Before tax" if bill.terms.inclusive else "Subtotal", money(bill.subtotal, currency)),
        Row(tax_label(bill.terms), money(bill.tax_amount, currency)),
    ]
    if carried:
        rows.append(Row("Carried from earlier invoices", money(carried, currency)))
    rows.append(Row("Total", money(total, currency), strong=True))
    if unused_time:
        rows.append(Row("Paid with unused time", money(-unused_time, currency)))
    if credit > unused_time:
        rows.append(Row("Paid with credits", money(unused_time - credit, currency)))
    if credit:
        rows.append(Row("After credits", money(total - credit, currency), strong=True))
    return rows


def tables(source: Invoice | Projection | Bill) -> dict[str, list[Row]]:
    """The context of the templates that show a bill."""
    if isinstance(source, Bill):
        return {"lines": line_rows(source), "totals": total_rows(source)}
    bill = source.bill
    is_change = isinstance(source, Invoice) and source.kind in Invoice.CHANGES
    unused = getattr(source, "unused_time", None) if is_change else None
    return {
        "lines": line_rows(bill),
        "totals": total_rows(
            bill, source.carried_amount, source.credit_applied, unused.applied if unused else 0
        ),
    }


def standing(invoice: Invoice) -> str:
    amount = money(invoice.amount_due, invoice.currency)
    if invoice.paid_at:
        return f"Paid on {day(invoice.paid_at, invoice.zone)}"
    if invoice.status == Invoice.Status.VOID:
        return "Void: nothing is owed on this invoice"
    if invoice.status == Invoice.Status.CARRIED:
        return f"{amount} is carried to the next invoice"
    return f"{amount} due by {day(invoice.pay_by, invoice.zone)}" if invoice.pay_by else f"{amount} due"


def _unused_time_remarks(unused: Repayment, currency: str) -> list[str]:
    if not unused.applied or unused.state == Repayment.State.DROPPED:
        return []
    by = f", under credit note {unused.credit_note}" if unused.credit_note else ""
    words = f"The unused time is from invoice {unused.invoice}{by}."
    surplus = unused.amount - unused.applied
    return [f"{words} Another {money(surplus, currency)} of it goes to your credits." if surplus else words]


def odd_units_remarks(invoice: Invoice) -> list[str]:
    odd = money(invoice.carried_on, invoice.currency)
    return (
        [f"A card cannot be charged the last {odd}, which joins the next invoice."]
        if invoice.carried_on
        else []
    )


def remarks(invoice: Invoice) -> list[str]:
    notes = tax_remarks(invoice)
    if invoice.replaces:
        notes.append(f"Replaces invoice {invoice.replaces}.")
    if invoice.kind in Invoice.CHANGES and (unused := getattr(invoice, "unused_time", None)):
        notes += _unused_time_remarks(unused, invoice.currency)
    notes += odd_units_remarks(invoice)
    notes += [
        f"Credit note {note} of {day(note.issued_at, invoice.zone)}: {money(note.amount, invoice.currency)}, "
        f"of which {money(note.tax_amount, invoice.currency)} is tax ({note.get_reason_display().lower()})."
        for note in invoice.credit_notes_in_order
    ]
    return (
        [*notes, invoice.transfer_instructions]
        if invoice.payable and invoice.transfer_instructions
        else notes
    )


_WHY = {
    "REISSUE": "cancels invoice {}, which has been replaced",
    "VOID": "cancels invoice {}, on which nothing is owed",
    "REFUND": "is for a refund of invoice {}",
    "UNUSED_TIME": "is for time on invoice {} that a change left unused",
    "CHARGEBACK": "is for a payment of invoice {} that the bank took back",
    "VOIDED_EVENTS": "is for usage on invoice {} that should not have been billed",
    "SURPLUS": "is for what invoice {} billed above its period's cost",
    "REVERSAL": "takes back an earlier credit on invoice {}, whose money has returned to us",
}


def purpose(note: CreditNote) -> str:
    amount = money(note.amount, note.invoice.currency)
    return f"This credit note of {amount} {_WHY[note.reason].format(note.invoice)}."


def credit_note_tables(note: CreditNote) -> dict[str, list[Row]]:
    invoice, currency = note.invoice, note.invoice.currency
    if note.reason in CreditNote.VOIDING:
        return {"lines": line_rows(invoice.bill), "totals": total_rows(invoice.bill, invoice.carried_amount)}
    terms, shares = invoice.terms, credited_lines(note)
    carried = sum(share.net for _, share in shares if share.line is None)
    lines = [
        Row(text, money(terms.listed(share.net, share.tax), currency))
        for text, share in shares
        if share.line is not None
    ]
    credited = Bill([], terms, note.amount - note.tax_amount - carried, note.tax_amount)
    return {"lines": lines, "totals": total_rows(credited, carried)}


def credit_note_remarks(note: CreditNote) -> list[str]:
    as_credit = sum(entry.amount for entry in note.ledger.all())
    went = [f"{money(as_credit, note.invoice.currency)} of it has gone to your credits."] if as_credit else []
    return [purpose(note), *went, *tax_remarks(note.invoice)]
