import io
from decimal import Decimal

import pytest
from django.db import transaction
from facturx import get_xml_from_pdf
from pypdf import PdfReader

from billing.invoicing.credit_notes import reverse_allocation
from billing.models import CreditAllocation
from billing.notices.e_invoices import e_invoice
from tests.billing.notices.test_documents import HOSTILE
from tests.scenarios.books.conftest import FRENCH_VAT
from tests.support.e_invoices import broken_rules, texts

pytestmark = pytest.mark.ci


def documents(shop):
    for kind, due in (("invoices", "amountDue"), ("credit-notes", "amount")):
        for each in shop.listed(f"/{kind}"):
            yield each, each[due], shop.file(f"/{kind}/{each['id']}/xml")


@pytest.mark.parametrize(
    ("buyer", "inclusive", "category"),
    [
        ({}, False, "S"),
        ({"taxId": "not a number"}, True, "S"),
        ({"country": "FR", "taxId": FRENCH_VAT}, False, "AE"),
        ({"taxExempt": True, "taxExemptReason": f"{HOSTILE}\x01"}, True, "E"),
        ({"country": "US", "taxId": "12-3456789"}, False, "O"),
    ],
)
def test_every_kind_of_document_meets_the_standard(shop, buyer, inclusive, category):
    tiers = [{"upTo": 1_000_000, "unitPrice": "0.003"}, {"upTo": None, "unitPrice": "0.0007"}]
    tiny = shop.plan(30, 1, taxInclusive=inclusive)
    large = shop.plan(
        999, meter={"model": "VOLUME", "tiers": tiers}, taxInclusive=inclusive, minimumCommitment=800
    )
    sub = shop.join(tiny, shop.buyer(**buyer), thresholdAmount=2000)
    shop.patch(sub.path, {"couponCode": shop.coupon("PERCENTAGE", 15, duration="FOREVER")})
    sub.change(large)
    sub.refund(1, amount=333)
    sub.grant(450)
    sub.report(987_654)
    shop.advance_to("2027-03-10")
    sub.report(500_001, external_id="false")
    sub.do("charges", description="Set-up", amount=7000)
    shop.advance_to("2027-04-10")
    sub.void("false")
    sub.do("charges", description="Training", amount=7000, invoiceNow=True)
    sub.report(333_333, external_id="also false")
    shop.advance_to("2027-05-05")
    sub.void("also false")
    sub.change(quantity=3)
    sub.card_declines()
    shop.advance_to("2027-06-01")
    for action in ("reissue", "void"):
        shop.post(f"/invoices/{sub.invoices[-1]['id']}/{action}")
    shop.patch(sub.path, {"collection": "TRANSFER"})
    sub.do("cancel", immediate=True, billUsage=True)

    kinds = set()
    for document, due, xml in documents(shop):
        kinds.add(document.get("kind") or document["reason"])
        assert broken_rules(xml) == [], document["reference"]
        assert set(texts(xml, "CategoryCode")) == {category}
        stated = [Decimal(texts(xml, name)[0]) * 100 for name in ("TaxTotalAmount", "DuePayableAmount")]
        assert stated == [document["taxAmount"], due]
    invoices = {"SIGNUP", "PLAN_CHANGE", "QUANTITY_CHANGE", "THRESHOLD", "RENEWAL", "ONE_OFF", "CLOSING"}
    assert kinds == invoices | {"REFUND", "SURPLUS", "VOIDED_EVENTS", "UNUSED_TIME", "REISSUE", "VOID"}
    assert any(invoice["carriedAmount"] for invoice in sub.invoices)


def test_the_figures_of_an_invoice_and_of_a_reversal(shop):
    sub = shop.join(shop.plan(1000, meter={"unitPrice": 300, "unitQuantity": 1_000_000}), shop.buyer())
    shop.patch(sub.path, {"couponCode": shop.coupon("FIXED", 470)})
    sub.grant(975)
    sub.report(6_566_667)
    shop.advance_to("2027-04-01")
    xml = shop.file(f"/invoices/{sub.invoices[1]['id']}/xml")
    totals = (
        "LineTotalAmount",
        "ActualAmount",
        "TaxBasisTotalAmount",
        "GrandTotalAmount",
        "DuePayableAmount",
    )
    assert [texts(xml, name) for name in totals] == [
        ["10.00", "19.70", "29.70"],
        ["4.70"],
        ["25.00"],
        ["29.75"],
        ["20.00"],
    ]
    assert "[BR-CO-15]" in "".join(broken_rules(xml.replace(b"29.75", b"29.76")))

    sub.refund(1, amount=1190)
    with transaction.atomic():
        reversal = reverse_allocation(
            CreditAllocation.objects.get(invoice__store=shop.store), 1190, shop.store.now()
        )
        xml = e_invoice(reversal.credit_note)
        transaction.set_rollback(True)
    assert (broken_rules(xml), texts(xml, "TypeCode")[0], texts(xml, "GrandTotalAmount")) == (
        [],
        "383",
        ["11.90"],
    )


def test_pdfs_carry_it_once_the_store_says_so(shop):
    sub = shop.join(shop.plan(1000), shop.buyer())
    sub.refund()
    (invoice,) = sub.invoices
    paths = f"/invoices/{invoice['id']}", f"/credit-notes/{invoice['creditNotes'][0]['id']}"
    assert not PdfReader(io.BytesIO(shop.file(f"{paths[0]}/pdf"))).attachments
    shop.patch("", {"eInvoices": True})
    for path in paths:
        pdf = shop.file(f"{path}/pdf")
        assert get_xml_from_pdf(pdf) == ("factur-x.xml", shop.file(f"{path}/xml"))
        assert "/OutputIntents" in PdfReader(io.BytesIO(pdf)).root_object


def test_a_missing_fact_is_named(shop):
    shop.patch("", {"country": "", "reverseCharge": False, "taxId": ""})
    paths = [
        f"/invoices/{shop.join(shop.plan(1000, currency=currency), customer).invoices[0]['id']}"
        for currency, customer in (("USD", shop.buyer()), ("USD", shop.customer()), ("KWD", shop.buyer()))
    ]
    assert shop.refused("GET", f"{paths[0]}/xml")[1].endswith(
        "lacks the store's country and the store's taxId"
    )
    shop.patch("", {"country": "DE", "taxId": "21/815/08150", "eInvoices": True})
    assert broken_rules(shop.file(f"{paths[0]}/xml")) == []
    assert shop.refused("GET", f"{paths[1]}/xml")[1].endswith("lacks the buyer's country")
    assert shop.refused("GET", f"{paths[2]}/xml")[1].endswith("two decimals, and KWD has more")
    assert shop.file(f"{paths[1]}/pdf").startswith(b"%PDF")
