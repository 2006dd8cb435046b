"""Invoices and credit notes as EN 16931 e-invoices, in the CII syntax. The keys are that standard's business terms."""

import re
from dataclasses import dataclass, field
from datetime import date, datetime, timedelta
from decimal import Decimal
from typing import Any
from zoneinfo import ZoneInfo

from billing.bill import Kind, Treatment
from billing.invoicing.credit_notes import credited_lines
from billing.models import CreditNote, Invoice
from billing.notices.statement import purpose
from catalog.currencies import decimals, major_text, money
from catalog.foundation.places import is_country
from catalog.foundation.refusals import WrongState
from catalog.foundation.vat import vat_number
from catalog.numbers import plain

Fields = dict[str, Any]

INVOICE, CREDIT_NOTE, DEBIT_NOTE = "380", "381", "383"
PIECES = "C62"
CATEGORIES = {
    Treatment.STANDARD: "S",
    Treatment.REVERSE_CHARGE: "AE",
    Treatment.EXEMPT: "E",
    Treatment.NONE: "O",
}
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")


class NoEInvoice(WrongState):
    def __init__(self, why: str) -> None:
        super().__init__(f"this document has no e-invoice, since {why}")


@dataclass(frozen=True)
class Item:
    name: str
    net: int
    quantity: Decimal = Decimal(1)
    detail: str = ""
    start: datetime | None = None
    end: datetime | None = None


@dataclass(frozen=True)
class Content:
    """What differs between the kinds of document. An item below 0 is an allowance."""

    code: str
    items: list[Item]
    tax: int
    due: int
    follows: Invoice | None
    notes: list[str] = field(default_factory=list)


def _items(invoice: Invoice) -> list[Item]:
    """The standard has no prices that include tax, so such a line shows what is left of it after all deductions."""
    inclusive, items = invoice.terms.inclusive, []
    for line in invoice.lines.all():
        net = line.net if inclusive else line.amount
        detail = f"With tax: {line.detail}" if inclusive and line.detail else line.detail
        if net or line.kind not in (Kind.DISCOUNT, Kind.INVOICED):
            items.append(
                Item(line.description, net, line.quantity, detail, line.period_start, line.period_end)
            )
    return items


def _of_invoice(invoice: Invoice) -> Content:
    notes = []
    if invoice.credit_applied:
        notes.append(f"{money(invoice.credit_applied, invoice.currency)} is paid with credits.")
    if invoice.carried_amount:
        carried = money(invoice.carried_amount, invoice.currency)
        notes.append(f"{carried} is still owed from earlier invoices, and counts against the amount paid.")
    return Content(INVOICE, _items(invoice), invoice.tax_amount, invoice.amount_due, invoice.replaces, notes)


def _of_credit_note(note: CreditNote) -> Content:
    sign, code = (-1, DEBIT_NOTE) if note.amount < 0 else (1, CREDIT_NOTE)
    if note.reason in CreditNote.VOIDING:
        items = _items(note.invoice)
    else:
        # An amount that was carried in was supplied, and taxed, on another invoice.
        items = [
            Item(text, 0 if share.line is None else sign * share.net) for text, share in credited_lines(note)
        ]
    return Content(code, items, sign * note.tax_amount, sign * note.amount, note.invoice, [purpose(note)])


def _registration(tax_id: str, country: str, treatment: Treatment) -> str | None:
    """As a VAT number, which begins with a country. A document outside the scope of VAT may name none."""
    if treatment == Treatment.NONE:
        return None
    written = "".join(tax_id.upper().split())
    return vat_number(tax_id, country) or (written if is_country(written[:2]) and written[2:] else None)


def _parties(invoice: Invoice, treatment: Treatment) -> Fields:
    """What the store had not set when the invoice was issued is taken as it is now."""
    seller, buyer, store, at = invoice.seller, invoice.buyer, invoice.store, invoice.buyer.address
    country, tax_id = seller.country or store.country, seller.tax_id or store.tax_id
    facts = {
        "the store's country": country,
        "the store's taxId": tax_id or treatment == Treatment.NONE,
        "the buyer's country": at.country,
    }
    if missing := [name for name, known in facts.items() if not known]:
        raise NoEInvoice(f"it lacks {' and '.join(missing)}")
    if unknown := [code for code in (country, at.country) if not is_country(code)]:
        raise NoEInvoice(f"the standard does not know the country {unknown[0]}")
    address = [line for line in seller.address.splitlines() if line.strip()]
    sellers_vat = _registration(tax_id, country, treatment)
    selling = {
        "name": seller.name,
        "identifiers": None if sellers_vat else {None: tax_id or store.public_id},
        "vat_identifier": sellers_vat,
        "tax_identifier": None if sellers_vat or treatment == Treatment.NONE else tax_id,
        **dict(zip(("addr_l1", "addr_l2", "addr_l3"), [*address[:2], ", ".join(address[2:])], strict=False)),
        "country_code": country,
        "einvoicing_addr": seller.email,
        "einvoicing_addr_schemeid": "EM",
    }
    buyers_vat = _registration(buyer.tax_id, at.country, treatment)
    buying = {
        "name": buyer.name.strip() or buyer.email,
        "identifiers": {None: buyer.tax_id} if buyer.tax_id and not buyers_vat else None,
        "vat_identifier": buyers_vat,
        "addr_l1": at.line1,
        "addr_l2": at.line2,
        "addr_l3": at.line3,
        "city": at.city,
        "postcode": at.postal_code,
        "country_subdivision": at.region,
        "country_code": at.country,
        "einvoicing_addr": buyer.email,
        "einvoicing_addr_schemeid": "EM",
    }
    return {"BG-4": selling, "BG-7": buying}


class _Writer:
    def __init__(self, invoice: Invoice) -> None:
        self.invoice, self.terms = invoice, invoice.terms
        treatment = self.terms.treatment
        self.category = CATEGORIES[treatment]
        self.rate = None if treatment == Treatment.NONE else plain(self.terms.tax_rate * 100)

    def amount(self, minor: int) -> str:
        return major_text(minor, self.invoice.currency)

    def day(self, moment: datetime) -> date:
        return moment.astimezone(ZoneInfo(self.terms.zone)).date()

    def days(self, start: datetime, end: datetime) -> tuple[date, date]:
        """The standard includes the last day."""
        return self.day(start), self.day(max(start, end - timedelta(seconds=1)))

    def line(self, number: int, item: Item) -> Fields:
        """The price is for the whole quantity, so that tiers and rates below a cent need no rounding."""
        quantity = plain(item.quantity) if item.quantity > 0 else "1"
        first, last = self.days(item.start, item.end) if item.start and item.end else (None, None)
        return {
            "BT-126": str(number),
            "BT-153": item.name.strip() or "Item",
            "BT-154": item.detail,
            "BT-129": quantity,
            "BT-130": PIECES,
            "BT-146": self.amount(item.net),
            "BT-149": quantity,
            "BT-131": self.amount(item.net),
            "BT-134": first,
            "BT-135": last,
            "BT-151": self.category,
            "BT-152": self.rate,
        }

    def allowance(self, item: Item) -> Fields:
        return {
            "amount": self.amount(-item.net),
            "reason": item.name,
            "vat_category_code": self.category,
            "vat_rate": self.rate,
        }

    def breakdown(self, net: int, tax: int) -> Fields:
        text, code = {
            "AE": ("Reverse charge", "VATEX-EU-AE"),
            "E": (self.terms.relief_reason.strip() or "Exempt from tax", None),
            "O": ("Not subject to VAT", "VATEX-EU-O"),
        }.get(self.category, (None, None))
        amounts = {"BT-116": self.amount(net), "BT-117": self.amount(tax)}
        return amounts | {"BT-118": self.category, "BT-119": self.rate, "BT-120": text, "BT-121": code}

    def document(self, document: Invoice | CreditNote, content: Content) -> Fields:
        invoice, follows = self.invoice, content.follows
        lines, off = (
            [item for item in content.items if item.net >= 0],
            [item for item in content.items if item.net < 0],
        )
        net = sum(item.net for item in content.items)
        first, last = self.days(invoice.period_start, invoice.period_end)
        pay_by = invoice.pay_by if document is invoice else None
        return {
            "BT-1": str(document),
            "BT-2": self.day(document.issued_at),
            "BT-3": content.code,
            "BT-5": invoice.currency,
            "BT-9": self.day(pay_by or document.issued_at),
            "BT-20": pay_by and invoice.transfer_instructions,
            "BT-72": self.day(invoice.issued_at),
            "BT-73": first,
            "BT-74": last,
            "BT-83": pay_by and str(invoice),
            "BG-1": [{"BT-22": note} for note in content.notes],
            "BG-3": follows and [{"BT-25": str(follows), "BT-26": self.day(follows.issued_at)}],
            **_parties(invoice, self.terms.treatment),
            "BG-20": [self.allowance(item) for item in off],
            "BG-23": [self.breakdown(net, content.tax)],
            "BG-25": [self.line(number, item) for number, item in enumerate(lines, 1)],
            "BT-106": self.amount(sum(item.net for item in lines)),
            "BT-107": self.amount(-sum(item.net for item in off)),
            "BT-109": self.amount(net),
            "BT-110": self.amount(content.tax),
            "BT-112": self.amount(net + content.tax),
            "BT-113": self.amount(net + content.tax - content.due),
            "BT-115": self.amount(content.due),
        }


def _clean(value: Any) -> Any:
    """Without empty fields, and without the control characters that XML cannot hold."""
    if isinstance(value, dict):
        return {name: kept for name, each in value.items() if (kept := _clean(each))}
    if isinstance(value, list):
        return [_clean(each) for each in value]
    return _NOT_IN_XML.sub("\ufffd", value).strip() if isinstance(value, str) else value


def _fields(document: Invoice | CreditNote) -> Fields:
    invoice = document if isinstance(document, Invoice) else document.invoice
    if decimals(invoice.currency) > 2:
        raise NoEInvoice(f"the standard allows two decimals, and {invoice.currency} has more")
    content = _of_invoice(document) if isinstance(document, Invoice) else _of_credit_note(document)
    return dict(_clean(_Writer(invoice).document(document, content)))


def why_no_e_invoice(document: Invoice | CreditNote) -> str | None:
    try:
        _fields(document)
    except NoEInvoice as refusal:
        return refusal.sentence()
    return None


def e_invoice(document: Invoice | CreditNote) -> bytes:
    from facturx import generate_cii_xml  # Slow to load, and few stores use it.

    return bytes(generate_cii_xml(_fields(document), "en16931", check_xsd=False, check_schematron=False))


def as_factur_x(pdf: bytes, xml: bytes) -> bytes:
    from facturx import generate_from_binary

    return bytes(
        generate_from_binary(pdf, xml, "factur-x", "en16931", check_xsd=False, afrelationship="alternative")
    )
