import subprocess
import sys

import pytest

from billing.admin.home.needs_attention import needs_attention
from billing.models import CreditNote
from billing.notices.statement import credit_note_tables
from tests.billing.notices.test_documents import pdf_text
from tests.scenarios.books.conftest import FRENCH_VAT

pytestmark = pytest.mark.ci


def figures(invoice):
    return invoice["taxTreatment"], invoice["subtotal"], invoice["taxAmount"], invoice["total"]


@pytest.mark.parametrize(
    ("country", "tax_id", "treatment", "tax"),
    [
        ("FR", FRENCH_VAT, "REVERSE_CHARGE", 0),
        ("FR", "fr 11 123 456 782", "REVERSE_CHARGE", 0),
        ("FR", "11123456782", "REVERSE_CHARGE", 0),
        ("GR", "EL094259216", "REVERSE_CHARGE", 0),
        ("NL", "NL004495445B01", "REVERSE_CHARGE", 0),
        ("FR", "FR33123456782", "STANDARD", 2000),
        ("FR", "DE123456788", "STANDARD", 2000),
        ("FR", "", "STANDARD", 2000),
        ("DE", "DE123456788", "STANDARD", 1900),
        ("GB", "GB980780684", "STANDARD", 2000),
        ("US", "12-3456789", "NONE", 0),
    ],
)
def test_who_is_reverse_charged(shop, country, tax_id, treatment, tax):
    sub = shop.join(shop.plan(10_000), shop.buyer(country, taxId=tax_id))
    assert figures(sub.invoices[0]) == (treatment, 10_000, tax, 10_000 + tax)


def test_the_pdf_says_why_there_is_no_tax(shop):
    plan = shop.plan(10_000)
    business = shop.buy(plan, billing={"country": "FR"}, tax_id=FRENCH_VAT)
    charity = shop.join(plan, shop.buyer("FR", taxId=FRENCH_VAT, taxExempt=True, taxExemptReason="A charity"))
    said = [pdf_text(shop.file(f"/invoices/{sub.invoices[0]['id']}/pdf")) for sub in (business, charity)]
    assert all(words in said[0] for words in ("Reverse charge", FRENCH_VAT, "DE123456788"))
    assert "Exempt from tax: A charity" in said[1]
    assert (business.charges, charity.charges, charity.invoices[0]["taxTreatment"]) == (
        [10_000],
        [10_000],
        "EXEMPT",
    )


def test_only_a_proved_buyer_gets_a_customers_exemption(shop):
    customer, plan = shop.buyer(taxExempt=True), shop.plan(1000)
    vouched = shop.buy(plan, email=customer["email"], billing={"country": "DE"})
    token, shop.token = shop.token, ""
    stranger = shop.buy(plan, email=customer["email"], billing={"country": "DE"})
    shop.token = token
    shop.advance_to("2027-04-01")
    assert (vouched.charges, stranger.charges) == ([1000, 1000], [1190, 1190])


def test_an_unpaid_invoice_keeps_its_tax_until_an_operator_reissues_it(shop):
    sub = shop.join(shop.plan(1000, 1), shop.buyer("FR"))
    sub.card_declines()
    shop.advance_to("2027-04-01")
    shop.patch(f"/customers/{sub.customer_id}", {"taxId": FRENCH_VAT})
    sub.report(500)
    shop.advance_to("2027-04-02")
    assert figures(sub.invoices[-1]) == ("STANDARD", 1500, 300, 1800)
    assert figures(shop.post(f"/invoices/{sub.invoices[-1]['id']}/reissue")) == (
        "REVERSE_CHARGE",
        1500,
        0,
        1500,
    )


def test_reverse_charge_needs_a_store_in_the_union(shop):
    assert shop.refused("PATCH", "", {"country": "GB"}) == (
        400,
        "reverseCharge needs the store's country, which must be in the EU",
    )


@pytest.mark.parametrize(
    ("price", "buyer", "expected"),
    [
        (1000, {}, ("STANDARD", 840, 160, 1000)),
        (1500, {}, ("STANDARD", 1261, 239, 1500)),
        (1500, {"taxExempt": True}, ("EXEMPT", 1500, 0, 1500)),
        (1500, {"country": "FR", "taxId": FRENCH_VAT}, ("REVERSE_CHARGE", 1500, 0, 1500)),
    ],
)
def test_a_price_that_includes_tax(shop, price, buyer, expected):
    assert (
        figures(shop.join(shop.plan(price, taxInclusive=True), shop.buyer(**buyer)).invoices[0]) == expected
    )


def test_included_tax_is_rounded_once(shop):
    plan = shop.product(105, [{"eventName": "units"}, {"eventName": "more"}], taxInclusive=True)
    sub = shop.buy(plan, billing={"country": "JP"})
    shop.patch(f"/products/{plan['id']}", {"taxInclusive": False})
    sub.report(105)
    sub.report(105, name="more")
    shop.advance_to("2027-04-01")
    assert figures(sub.invoices[-1]) == ("STANDARD", 286, 29, 315)


def test_included_tax_through_a_coupon_a_change_and_a_refund(shop):
    shop.advance_to("2027-04-01")
    small, large = shop.plan(2000, taxInclusive=True), shop.plan(6000, taxInclusive=True)
    sub = shop.join(small, shop.buyer(), couponCode=shop.coupon("PERCENTAGE", 10, duration="FOREVER"))
    shop.advance_to("2027-04-16")
    sub.change(large)
    sub.refund(0)
    notes = [(note["reason"], note["amount"], note["taxAmount"]) for note in sub.invoices[0]["creditNotes"]]
    assert (sub.charges, notes) == ([1800, 1800], [("UNUSED_TIME", 900, 144), ("REFUND", 900, 143)])


def test_included_tax_through_thresholds_and_voided_events(shop):
    sub = shop.join(shop.plan(1000, 1, taxInclusive=True), shop.buyer(), thresholdAmount=500)
    sub.report(703)
    shop.advance_to("2027-03-10")
    sub.report(301, external_id="false")
    shop.advance_to("2027-04-01")
    assert [figures(each)[2:] for each in sub.invoices] == [(160, 1000), (112, 703), (208, 1301)]
    assert (sub.void("false"), sub.balance) == ((1, -253), 301)


@pytest.mark.parametrize(("after", "change", "credit"), [(0, -1375, 1637), (1, -1376, 1638)])
def test_tax_that_rounds_up_once_events_are_voided_adds_nothing_to_the_credit(shop, after, change, credit):
    """3340 holds 533 of tax and 2340 holds 374, which leaves 159. For 1703 and 703 it leaves 160."""
    sub = shop.join(shop.plan(1000, 1, taxInclusive=True), shop.buyer(), thresholdAmount=2000)
    sub.report(703)
    sub.report(1637, external_id="false")
    shop.advance_to("2027-03-10")
    sub.report(after, external_id="false too")
    shop.advance_to("2027-04-01")
    assert [figures(each)[2:] for each in sub.invoices[1:]] == [(374, 2340), (159, 1000 + after)]
    assert (sub.void("false", "false too"), sub.balance) == ((2, change), credit)


def test_plans_with_and_without_tax_do_not_share_an_invoice(shop):
    sub = shop.join(shop.plan(1000))
    status, why = shop.refused(
        "POST", f"{sub.path}/change", {"product_id": shop.plan(2000, taxInclusive=True)["id"]}
    )
    assert (status, "prices are before tax" in why) == (400, True)


def test_the_auditor_knows_vat_numbers_in_a_process_that_has_billed_none():
    numbers = "DE136695976 IE6433435F SE123456789701 EL094259216 BG175074752 CY10259033P MT11679112"
    program = f"""
from billing.verify.basics.reliefs import is_reverse_charged
austria = {{"reverse_charge": True, "country": "AT"}}
print(sum(is_reverse_charged(austria, each[:2].replace("EL", "GR"), each) for each in "{numbers}".split()))
"""
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "7\n"


def test_a_store_that_lacks_its_vat_number_is_told_and_can_add_it(shop):
    shop.patch("", {"taxId": ""})
    sub = shop.join(shop.plan(10_000), shop.buyer("FR", taxId=FRENCH_VAT))
    assert any("VAT number" in line for line in needs_attention(shop.store, shop.store.now()))
    for tax_id, words in (("30/123/45678", "tax number: 30/123"), ("DE123456788", "VAT number: DE123456788")):
        shop.patch("", {"taxId": tax_id})
        assert words in pdf_text(shop.file(f"/invoices/{sub.invoices[0]['id']}/pdf"))
    assert not any("VAT number" in line for line in needs_attention(shop.store, shop.store.now()))


def test_a_refunded_carried_amount_stands_outside_the_credit_notes_subtotal(shop):
    sub = shop.join(shop.plan(0, 1), shop.buyer())
    for units, renewal in ((30, "2027-04-01"), (1000, "2027-05-01")):
        sub.report(units)
        shop.advance_to(renewal)
    note = CreditNote.objects.get(public_id=sub.refund(-1)["creditNoteId"])
    assert [row.amount for row in credit_note_tables(note)["totals"]] == [
        "$10.00",
        "$1.90",
        "$0.36",
        "$12.26",
    ]
