"""Writes invoices and credit notes as EN 16931 e-invoices, in the CII (Cross Industry Invoice) syntax.

The `facturx` library makes the XML from a dictionary. Its keys are the standard's numbers for business terms
("BT-1") and for groups of them ("BG-4").

In this module "allowance" has the standard's meaning: a deduction from the whole document, such as a
discount.
"""

import re
from dataclasses import dataclass, field
from datetime import date, datetime, timedelta
from decimal import Decimal
from typing import Any
from zoneinfo import ZoneInfo

from billing.bill import Kind, Treatment
from billing.invoicing.credit_notes import credited_lines
from billing.models import CreditNote, Invoice
from billing.notices.statement import credit_note_purpose
from catalog.currencies import decimals, major_text, money
from catalog.foundation.formats.places import is_country
from catalog.foundation.formats.vat import vat_number
from catalog.foundation.refusals import WrongState
from catalog.numbers import decimal_text

Fields = dict[str, Any]

# The standard's codes for the type of a document.
INVOICE, CREDIT_NOTE, DEBIT_NOTE = "380", "381", "383"
# The standard's code for a plain count, with no unit of measure.
COUNT_UNIT_CODE = "C62"
# The standard's VAT category for each tax treatment.
VAT_CATEGORIES = {
    Treatment.STANDARD: "S",
    Treatment.REVERSE_CHARGE: "AE",
    Treatment.EXEMPT: "E",
    Treatment.NONE: "O",
}
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")


class NoEInvoice(WrongState):
    """The document lacks something that the standard requires, or has something that it does not allow."""

    def __init__(self, why: str) -> None:
        super().__init__(f"this document has no e-invoice, since {why}")


@dataclass(frozen=True)
class EInvoiceItem:
    """A line of an e-invoice, or an allowance if `net` is negative. `net` is in minor units, before tax."""

    name: str
    net: int
    quantity: Decimal = Decimal(1)
    detail: str = ""
    start: datetime | None = None
    end: datetime | None = None


@dataclass(frozen=True)
class EInvoiceContent:
    """The parts of an e-invoice that differ between an invoice and a credit note."""

    # The type of document: INVOICE, CREDIT_NOTE or DEBIT_NOTE.
    code: str
    items: list[EInvoiceItem]
    tax: int
    due: int
    # The invoice that this document replaces or credits.
    follows: Invoice | None
    notes: list[str] = field(default_factory=list)


def _items(invoice: Invoice) -> list[EInvoiceItem]:
    """Returns an invoice's lines as items.

    The standard has no prices that include tax. On a tax-inclusive invoice, each item is therefore the line's
    part of the subtotal, after deductions and tax. The deductions' own lines are then 0, and are left out.
    """
    inclusive, items = invoice.terms.inclusive, []
    for line in invoice.lines.all():
        net = line.net if inclusive else line.amount
        detail = f"With tax: {line.detail}" if inclusive and line.detail else line.detail
        if net or line.kind not in (Kind.DISCOUNT, Kind.INVOICED):
            items.append(
                EInvoiceItem(line.description, net, line.quantity, detail, line.period_start, line.period_end)
            )
    return items


def _invoice_content(invoice: Invoice) -> EInvoiceContent:
    notes = []
    if invoice.credit_applied:
        notes.append(f"{money(invoice.credit_applied, invoice.currency)} is paid with credits.")
    if invoice.carried_amount:
        carried = money(invoice.carried_amount, invoice.currency)
        notes.append(f"{carried} is still owed from earlier invoices, and counts against the amount paid.")
    return EInvoiceContent(
        INVOICE, _items(invoice), invoice.tax_amount, invoice.amount_due, invoice.replaces, notes
    )


def _credit_note_content(note: CreditNote) -> EInvoiceContent:
    """Returns a credit note's content. A reversal's negative amounts become a positive debit note."""
    sign, code = (-1, DEBIT_NOTE) if note.amount < 0 else (1, CREDIT_NOTE)
    if note.reason in CreditNote.VOIDING:
        items = _items(note.invoice)
    else:
        # A share with no line is a carried amount. It shows as 0, because an earlier invoice billed and
        # taxed it.
        items = [
            EInvoiceItem(text, 0 if share.line is None else sign * share.net)
            for text, share in credited_lines(note)
        ]
    return EInvoiceContent(
        code, items, sign * note.tax_amount, sign * note.amount, note.invoice, [credit_note_purpose(note)]
    )


def _vat_identifier(tax_id: str, country: str, treatment: Treatment) -> str | None:
    """Returns a tax id in the form of a VAT identifier, which begins with a country code, or else None.

    A document that is outside the scope of VAT must not state a VAT identifier, so it always gets None.
    """
    if treatment == Treatment.NONE:
        return None
    written = "".join(tax_id.upper().split())
    return vat_number(tax_id, country) or (written if is_country(written[:2]) and written[2:] else None)


def _parties(invoice: Invoice, treatment: Treatment) -> Fields:
    """Returns the seller (BG-4) and the buyer (BG-7), or raises `NoEInvoice` if a required fact is missing.

    If the store had no country or tax id when the invoice was issued, its present one is used.
    """
    seller, buyer, store = invoice.seller, invoice.buyer, invoice.store
    buyer_address = buyer.address
    country, tax_id = seller.country or store.country, seller.tax_id or store.tax_id
    facts = {
        "the store's country": country,
        "the store's taxId": tax_id or treatment == Treatment.NONE,
        "the buyer's country": buyer_address.country,
    }
    if missing := [name for name, known in facts.items() if not known]:
        raise NoEInvoice(f"it lacks {' and '.join(missing)}")
    if unknown := [code for code in (country, buyer_address.country) if not is_country(code)]:
        raise NoEInvoice(f"the standard does not know the country {unknown[0]}")
    address = [line for line in seller.address.splitlines() if line.strip()]
    # The standard has three address lines, so the third takes all the rest.
    address_lines = [*address[:2], ", ".join(address[2:])]
    sellers_vat = _vat_identifier(tax_id, country, treatment)
    seller_fields = {
        "name": seller.name,
        "identifiers": None if sellers_vat else {None: tax_id or store.public_id},
        "vat_identifier": sellers_vat,
        "tax_identifier": None if sellers_vat or treatment == Treatment.NONE else tax_id,
        **dict(zip(("addr_l1", "addr_l2", "addr_l3"), address_lines, strict=False)),
        "country_code": country,
        "einvoicing_addr": seller.email,
        "einvoicing_addr_schemeid": "EM",
    }
    buyers_vat = _vat_identifier(buyer.tax_id, buyer_address.country, treatment)
    buyer_fields = {
        "name": buyer.name.strip() or buyer.email,
        "identifiers": {None: buyer.tax_id} if buyer.tax_id and not buyers_vat else None,
        "vat_identifier": buyers_vat,
        "addr_l1": buyer_address.line1,
        "addr_l2": buyer_address.line2,
        "addr_l3": buyer_address.line3,
        "city": buyer_address.city,
        "postcode": buyer_address.postal_code,
        "country_subdivision": buyer_address.region,
        "country_code": buyer_address.country,
        "einvoicing_addr": buyer.email,
        "einvoicing_addr_schemeid": "EM",
    }
    return {"BG-4": seller_fields, "BG-7": buyer_fields}


class _FieldWriter:
    """Writes the standard's fields, in one invoice's currency, time zone and tax category."""

    def __init__(self, invoice: Invoice) -> None:
        self.invoice, self.terms = invoice, invoice.terms
        treatment = self.terms.treatment
        self.category = VAT_CATEGORIES[treatment]
        self.rate = None if treatment == Treatment.NONE else decimal_text(self.terms.tax_rate * 100)

    def amount(self, minor: int) -> str:
        return major_text(minor, self.invoice.currency)

    def day(self, moment: datetime) -> date:
        return moment.astimezone(ZoneInfo(self.terms.zone)).date()

    def days(self, start: datetime, end: datetime) -> tuple[date, date]:
        """Returns the first and last day of a range.

        Our ranges exclude their end, but the standard includes the last day. Midnight on 1 March to midnight
        on 1 April becomes 1 March to 31 March.
        """
        return self.day(start), self.day(max(start, end - timedelta(seconds=1)))

    def line(self, number: int, item: EInvoiceItem) -> Fields:
        """Returns the fields of one line.

        The price is stated for the whole quantity rather than for one unit, so that tiers and rates below a
        cent need no rounding.
        """
        quantity = decimal_text(item.quantity) if item.quantity > 0 else "1"
        first, last = self.days(item.start, item.end) if item.start and item.end else (None, None)
        return {
            "BT-126": str(number),  # Line number
            "BT-153": item.name.strip() or "Item",  # Name
            "BT-154": item.detail,  # Description
            "BT-129": quantity,  # Quantity
            "BT-130": COUNT_UNIT_CODE,  # Unit
            "BT-146": self.amount(item.net),  # Price
            "BT-149": quantity,  # The quantity that the price is for
            "BT-131": self.amount(item.net),  # Net amount
            "BT-134": first,  # Start of the period
            "BT-135": last,  # End of the period
            "BT-151": self.category,  # VAT category
            "BT-152": self.rate,  # VAT rate
        }

    def allowance(self, item: EInvoiceItem) -> Fields:
        return {
            "amount": self.amount(-item.net),
            "reason": item.name,
            "vat_category_code": self.category,
            "vat_rate": self.rate,
        }

    def breakdown(self, net: int, tax: int) -> Fields:
        """Returns the VAT breakdown, with the reason why no tax is charged if that is so."""
        text, code = {
            "AE": ("Reverse charge", "VATEX-EU-AE"),
            "E": (self.terms.relief_reason.strip() or "Exempt from tax", None),
            "O": ("Not subject to VAT", "VATEX-EU-O"),
        }.get(self.category, (None, None))
        # BT-116 is the taxable amount, and BT-117 the tax. BT-120 and BT-121 are the reason, and its code.
        amounts = {"BT-116": self.amount(net), "BT-117": self.amount(tax)}
        return amounts | {"BT-118": self.category, "BT-119": self.rate, "BT-120": text, "BT-121": code}

    def document(self, document: Invoice | CreditNote, content: EInvoiceContent) -> Fields:
        invoice, follows = self.invoice, content.follows
        lines = [item for item in content.items if item.net >= 0]
        allowances = [item for item in content.items if item.net < 0]
        net = sum(item.net for item in content.items)
        first, last = self.days(invoice.period_start, invoice.period_end)
        pay_by = invoice.pay_by if document is invoice else None
        preceding = [{"BT-25": str(follows), "BT-26": self.day(follows.issued_at)}] if follows else None
        return {
            "BT-1": str(document),  # Document number
            "BT-2": self.day(document.issued_at),  # Date of issue
            "BT-3": content.code,  # Type of document
            "BT-5": invoice.currency,  # Currency
            "BT-9": self.day(pay_by or document.issued_at),  # Due date
            "BT-20": invoice.transfer_instructions if pay_by else None,  # Payment terms
            "BT-72": self.day(invoice.issued_at),  # Delivery date
            "BT-73": first,  # Start of the period
            "BT-74": last,  # End of the period
            "BT-83": str(invoice) if pay_by else None,  # The reference to quote when paying
            "BG-1": [{"BT-22": note} for note in content.notes],  # Notes
            "BG-3": preceding,  # Preceding invoice
            **_parties(invoice, self.terms.treatment),
            "BG-20": [self.allowance(item) for item in allowances],  # Allowances
            "BG-23": [self.breakdown(net, content.tax)],  # VAT breakdown
            "BG-25": [self.line(number, item) for number, item in enumerate(lines, 1)],  # Lines
            "BT-106": self.amount(sum(item.net for item in lines)),  # Sum of the lines
            "BT-107": self.amount(-sum(item.net for item in allowances)),  # Sum of the allowances
            "BT-109": self.amount(net),  # Total before VAT
            "BT-110": self.amount(content.tax),  # VAT
            "BT-112": self.amount(net + content.tax),  # Total with VAT
            "BT-113": self.amount(net + content.tax - content.due),  # Amount paid
            "BT-115": self.amount(content.due),  # Amount due
        }


def _clean(value: Any) -> Any:
    """Removes empty fields at any depth, and replaces the control characters that XML does not allow."""
    if isinstance(value, dict):
        return {name: kept for name, each in value.items() if (kept := _clean(each))}
    if isinstance(value, list):
        return [_clean(each) for each in value]
    return _NOT_IN_XML.sub("\ufffd", value).strip() if isinstance(value, str) else value


def _fields(document: Invoice | CreditNote) -> Fields:
    invoice = document if isinstance(document, Invoice) else document.invoice
    if decimals(invoice.currency) > 2:
        raise NoEInvoice(f"the standard allows two decimals, and {invoice.currency} has more")
    content = _invoice_content(document) if isinstance(document, Invoice) else _credit_note_content(document)
    return dict(_clean(_FieldWriter(invoice).document(document, content)))


def why_no_e_invoice(document: Invoice | CreditNote) -> str | None:
    """Returns a sentence that says why the document has no e-invoice, or None if it has one."""
    try:
        _fields(document)
    except NoEInvoice as refusal:
        return refusal.sentence()
    return None


def e_invoice(document: Invoice | CreditNote) -> bytes:
    """Returns the document's XML. Raises `NoEInvoice` if the standard cannot express it."""
    from facturx import generate_cii_xml  # Slow to load, and few stores use it.

    return bytes(generate_cii_xml(_fields(document), "en16931", check_xsd=False, check_schematron=False))


def as_factur_x(pdf: bytes, xml: bytes) -> bytes:
    """Embeds an e-invoice's XML in its PDF, which makes a Factur-X file."""
    from facturx import generate_from_binary

    return bytes(
        generate_from_binary(pdf, xml, "factur-x", "en16931", check_xsd=False, afrelationship="alternative")
    )
