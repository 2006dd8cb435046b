"""Emails, PDFs and spreadsheets, in which a user's text must stay text."""

import io
from datetime import timedelta

import pytest
from django.utils import timezone
from pypdf import PdfReader

from billing.notices.email_delivery import send_next_email
from subscriptions.models import Email

HOSTILE = '<script>alert(1)</script> {{ 7|add:7 }} #panic("x") *b* $x$'


def pdf_text(content):
    return " ".join(" ".join(page.extract_text() for page in PdfReader(io.BytesIO(content)).pages).split())


def send_all(at=None):
    while send_next_email(at or timezone.now()):
        pass


@pytest.mark.parametrize("name", ["Zażółć Gęślą Sp. z o.o.", "Παράδειγμα Εταιρεία", "ООО Пример", HOSTILE])
def test_the_pdf(shop, name):
    shop.patch("", {"address": "1 Seller Square\nSample City", "taxId": "DE111"})
    shop.put("/tax-rates/US", {"rate": "0.19"})
    sub = shop.subscribe(name=name, tax_id="US222", meter={"unitPrice": 300, "unitQuantity": 1_000_000})
    sub.report(6_566_667)
    shop.advance_to("2027-04-01")
    response = shop.send("GET", f"/invoices/{sub.invoices[-1]['id']}/pdf")

    assert response.headers["Content-Type"] == "application/pdf"
    text = pdf_text(response.content)
    expected = [
        "INV-000002",
        name,
        "Test Store",
        "1 Seller Square",
        "DE111",
        "US222",
        "1 Mar 2027 to 1 Apr 2027",
    ]
    assert [
        words
        for words in [*expected, "6,566,667 × $3.00 / 1,000,000", "$19.70", "$5.64", "$35.34"]
        if words not in text
    ] == []


def test_a_live_stores_email_goes_out_with_its_pdf_and_no_added_header(open_shop, mail_server):
    Email.objects.update(due_at=None)
    live = open_shop(sandbox=False, name="Shop\r\nBcc: spy@example.com")
    live.patch("", {"supportEmail": "help@example.com"})
    customer = live.customer(card=None, email="buyer@example.com")
    live.sign_up(customer, live.product(title=HOSTILE), collection="TRANSFER")
    open_shop().subscribe()  # A sandbox sends nothing.

    send_all()

    (message,) = mail_server.messages
    assert (message.recipients, message["Bcc"], message["Reply-To"]) == (
        ["buyer@example.com"],
        None,
        "help@example.com",
    )
    assert HOSTILE in message.get_body("plain").get_content()
    html = message.get_body("html").get_content()
    assert ("<script>" in html, "&lt;script&gt;alert(1)&lt;/script&gt; {{ 7|add:7 }}" in html) == (
        False,
        True,
    )
    (attachment,) = message.iter_attachments()
    assert (attachment.get_filename(), HOSTILE in pdf_text(attachment.get_content())) == (
        "INV-000001.pdf",
        True,
    )


def test_mail_waits_for_a_server_that_is_down(open_shop, mail_server):
    Email.objects.update(due_at=None)
    live = open_shop(sandbox=False)
    live.sign_up(live.customer(card=None), live.product(), collection="TRANSFER")
    mail_server.stop()
    send_all()
    mail_server.start()
    assert Email.objects.get(store=live.store).failures == 1

    for _ in range(2):
        send_all(timezone.now() + timedelta(minutes=1))
    assert len(mail_server.messages) == 1
