import io
import re
from functools import partial

import pytest
import typst
from pypdf import PdfReader

from billing.notices import pdf
from subscriptions.models import Email
from tests.billing.notices.test_documents import pdf_text, send_all
from tests.support.visitor import Visitor

pytestmark = pytest.mark.ci


def test_numbers_go_on_from_another_system(shop):
    shop.patch("", {"invoicePrefix": "AC-", "nextInvoiceNumber": 15_422})
    sub = shop.join(shop.plan(1000))
    assert (
        shop.patch("", {"invoicePrefix": "2027/", "nextInvoiceNumber": 15_423})["nextInvoiceNumber"] == 15_423
    )
    for number in (1, 15_422, 20_000):
        status, why = shop.refused("PATCH", "", {"nextInvoiceNumber": number})
        assert (status, why.startswith("nextInvoiceNumber cannot change")) == (409, True)
    shop.advance_to("2027-04-01")
    assert [(each["number"], each["reference"]) for each in sub.invoices] == [
        (15_422, "AC-15422"),
        (15_423, "2027/15423"),
    ]
    assert [order["orderNumber"] for order in shop.listed("/orders", search="ac-15422")] == ["AC-15422"]
    response = shop.send("GET", f"/invoices/{sub.invoices[1]['id']}/pdf")
    assert response.headers["Content-Disposition"] == 'inline; filename="2027-15423.pdf"'


@pytest.mark.parametrize("prefix", ["A1", "CN-", "A\nB-"])
def test_a_prefix_that_would_mislead(shop, prefix):
    assert shop.refused("PATCH", "", {"invoicePrefix": prefix})[1].startswith(
        "invoicePrefix must be printable"
    )


def test_a_credit_note_has_a_pdf_is_mailed_and_shows_in_the_portal(shop):
    sub = shop.join(shop.plan(27_916), shop.buyer("FR", invoiceEmails=["books@example.com"]))
    sub.refund(amount=8200)
    (note,) = shop.listed("/credit-notes")
    said = pdf_text(shop.file(f"/credit-notes/{note['id']}/pdf"))
    assert all(
        words in said for words in ("Credit note CN-000001", "INV-000001", "$68.33", "$13.67", "$82.00")
    )
    mailed = [(mail["to"], mail["creditNoteIds"]) for mail in shop.emails]
    own = sub.row.customer.email
    assert mailed == [
        (own, []),
        ("books@example.com", []),
        (own, [note["id"]]),
        ("books@example.com", [note["id"]]),
    ]
    with Visitor() as visitor:
        page = visitor.get(shop.post(f"/customers/{sub.customer_id}/portal-sessions")["url"]).text
        link = re.search(r'href="([^"]+)" aria-label="PDF of CN-000001"', page)[1]
        assert pdf_text(visitor.get(shop.site + link).content) == said


def test_each_credit_note_is_mailed_once_whatever_its_cause(shop):
    sub = shop.join(shop.plan(1000, 1))
    sub.change(quantity=2)
    sub.card_declines()
    shop.advance_to("2027-04-01")
    sub.report(100)
    shop.advance_to("2027-04-02")
    shop.post(f"/invoices/{sub.invoices[-1]['id']}/reissue")
    shop.advance_to("2027-04-02T01:00:00Z")
    shop.post(f"/invoices/{sub.invoices[-1]['id']}/void")
    mailed = [(mail["subject"], mail["creditNoteIds"]) for mail in shop.emails if mail["creditNoteIds"]]
    subjects = (
        "Your invoice INV-000002 from Test Store",
        "Your payment to Test Store failed",
        "Credit note CN-000003 from Test Store",
        "Credit note CN-000004 from Test Store",
    )
    assert mailed == [
        (subject, [note["id"]]) for subject, note in zip(subjects, shop.listed("/credit-notes"), strict=True)
    ]


def test_the_mail_server_gets_the_credit_notes_pdf(open_shop, mail_server):
    Email.objects.update(due_at=None)
    live = open_shop(sandbox=False)
    sub = live.sign_up(live.customer(card=None), live.product(), collection="TRANSFER")
    live.post(f"/invoices/{sub.invoices[0]['id']}/void")
    send_all()
    assert [[each.get_filename() for each in mail.iter_attachments()] for mail in mail_server.messages] == [
        ["INV-000001.pdf"],
        ["CN-000001.pdf"],
    ]


def reminders(shop):
    return [mail["createdAt"][5:10] for mail in shop.emails if mail["subject"].startswith("Reminder")]


def test_an_overdue_transfer_is_reminded_of_until_it_is_paid(shop):
    shop.patch("", {"reminderDays": [3, 7, 14]})
    shop.listen()
    sub = shop.join(shop.plan(1000, billingInterval="YEARLY"), collection="TRANSFER", daysToPay=10)
    shop.advance_to("2027-03-20")
    shop.post(f"/invoices/{sub.invoices[0]['id']}/mark-paid")
    shop.advance_to("2027-04-20")
    assert (reminders(shop), shop.events_fired("PAYMENT_OVERDUE")) == (
        ["03-14", "03-18"],
        ["PAYMENT_OVERDUE"] * 2,
    )


def test_reminders_reach_an_invoice_that_was_already_overdue(shop):
    shop.join(shop.plan(1000, billingInterval="YEARLY"), collection="TRANSFER", daysToPay=10)
    shop.advance_to("2027-03-20")
    for days in ([1, 2, 15, 30], [1, 2, 16]):
        shop.patch("", {"reminderDays": days})
        shop.advance_to("2027-03-20")
    shop.advance_to("2027-05-01")
    assert reminders(shop) == ["03-20", "03-27"]


@pytest.fixture
def no_host_fonts(monkeypatch):
    monkeypatch.setattr(typst, "Compiler", partial(typst.Compiler, ignore_system_fonts=True))
    pdf._compiler.cache_clear()
    yield
    pdf._compiler.cache_clear()


@pytest.mark.parametrize(
    ("name", "legible"),
    [
        ("测试公司 株式会社テスト 주식회사 บริษัท ทดสอบ شركة المثال חברה לדוגמה उदाहरण कंपनी", True),
        ("நிறுவனம்", False),
    ],
)
def test_names_print_with_no_font_on_the_host(shop, no_host_fonts, name, legible):
    """A PDF/A, which has an output intent, is made only if the fonts have every character."""
    shop.patch("", {"eInvoices": True})
    sub = shop.join(shop.plan(1000), shop.customer(company=name, billing={"country": "JP"}))
    document = PdfReader(io.BytesIO(shop.file(f"/invoices/{sub.invoices[0]['id']}/pdf")))
    assert ("/OutputIntents" in document.root_object, list(document.attachments)) == (
        legible,
        ["factur-x.xml"],
    )
