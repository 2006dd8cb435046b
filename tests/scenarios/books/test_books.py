import csv
import io
from collections import Counter

import pytest

from billing.reports import journal, paging
from billing.verify.stores import verify_store
from tests.scenarios.books.conftest import FRENCH_VAT
from tests.support.admin import Desk

pytestmark = pytest.mark.ci

REVENUE = ("month", "invoiced", "earned", "deferred")


def balances(shop, **query):
    sums = Counter()
    for row in shop.export("journal", **query):
        sums[row["account"]] += int(row["debit"]) - int(row["credit"])
    return {account: amount for account, amount in sums.items() if amount}


def test_a_sale_and_its_refund(shop):
    sub = shop.join(shop.plan(27_916), shop.buyer("FR"))
    shop.advance_to("2027-03-05")
    refund = sub.refund(amount=8200)
    payments = shop.export("payments", units="major")
    assert [(row["type"], row["amount"], row["credit_note_reference"]) for row in payments] == [
        ("PAYMENT", "334.99", ""),
        ("REFUND", "-82.00", "CN-000001"),
    ]
    assert payments[1]["id"] == refund["id"]
    assert [tuple(row.values()) for row in shop.export("journal")] == [
        ("2027-03-01", "INV-000001", "receivable", "33499", "0", "USD"),
        ("2027-03-01", "INV-000001", "revenue", "0", "27916", "USD"),
        ("2027-03-01", "INV-000001", "tax", "0", "5583", "USD"),
        ("2027-03-01", payments[0]["id"], "cash", "33499", "0", "USD"),
        ("2027-03-01", payments[0]["id"], "receivable", "0", "33499", "USD"),
        ("2027-03-05", "CN-000001", "revenue", "6833", "0", "USD"),
        ("2027-03-05", "CN-000001", "tax", "1367", "0", "USD"),
        ("2027-03-05", "CN-000001", "receivable", "0", "8200", "USD"),
        ("2027-03-05", "CN-000001", "receivable", "8200", "0", "USD"),
        ("2027-03-05", "CN-000001", "cash", "0", "8200", "USD"),
    ]
    assert [(row["subtotal"], row["tax_amount"], row["amount"]) for row in shop.export("credit-notes")] == [
        ("6833", "1367", "8200")
    ]
    assert shop.report("tax", "country", "rate", "treatment", "net", "tax") == [
        ("FR", "0.2", "STANDARD", 21_083, 4216)
    ]


def test_major_units_follow_each_rows_currency(shop):
    for currency in ("USD", "JPY", "KWD"):
        shop.join(shop.plan(12_340, currency=currency))
    for name, column in (("invoices", "total"), ("lines", "amount"), ("payments", "amount")):
        assert [row[column] for row in shop.export(name, units="major")] == ["123.40", "12340", "12.340"]
    assert shop.report("revenue", "currency", "invoiced") == [
        ("JPY", 12_340),
        ("KWD", 12_340),
        ("USD", 12_340),
    ]


def test_credits_that_are_used_expire_and_are_revoked(shop):
    sub = shop.join(shop.plan(1000), shop.with_credit(2500, expiresAt="2027-04-01T00:00:00Z"))
    grant = sub.grant(700)
    assert balances(shop) == {"promotions": 3200, "customer_credit": -2200, "revenue": -1000}
    shop.post(f"/customers/{sub.customer_id}/credits/{grant['id']}/revoke")
    shop.advance_to("2027-04-02")
    assert balances(shop) == {"promotions": 2000, "revenue": -2000}


def test_bad_debt_that_is_paid_after_all_leaves_past_days_alone(shop, monkeypatch):
    monkeypatch.setattr(paging, "ROWS_AT_A_TIME", 1)
    sub = shop.join(shop.plan(1000, 1), shop.buyer())
    sub.card_declines()
    shop.advance_to("2027-04-01T12:00:00Z")
    sub.report(500)
    assert shop.report("receivables", "age", "invoices", "amount")[:2] == [
        ("NOT_DUE", 0, 0),
        ("0-30", 1, 1190),
    ]
    shop.advance_to("2027-05-01")
    closed = shop.export("journal", to="2027-05-01")
    assert (balances(shop), shop.report("receivables")) == (
        {"cash": 1190, "bad_debt": 1785, "revenue": -2500, "tax": -475},
        [],
    )
    shop.post(f"/invoices/{sub.invoices[-1]['id']}/mark-paid")
    assert shop.export("journal", to="2027-05-01") == closed
    assert balances(shop, **{"from": "2027-05-01"}) == {"cash": 1785, "bad_debt": -1785}
    assert shop.report("receivables", "age", "amount", to="2027-04-03")[1] == ("0-30", 1785)


def test_receivables_by_age(shop):
    shop.join(shop.plan(1000), collection="TRANSFER", daysToPay=14)
    shop.join(shop.plan(10))
    shop.advance_to("2027-07-02")
    assert shop.report("receivables", "age", "invoices", "amount") == [
        ("NOT_DUE", 1, 1000),
        ("0-30", 1, 1000),
        ("31-60", 1, 1000),
        ("61-90", 1, 1000),
        ("OVER_90", 1, 1000),
    ]
    assert shop.report("receivables", "amount", to="2027-03-02")[0] == (1010,)


def test_a_fee_is_earned_over_its_time_and_usage_over_its_period(shop):
    shop.advance_to("2027-03-17")
    plan = shop.plan(3100, 1)
    sub = shop.join(plan, shop.buyer())
    sub.report(620)
    sub.do("charges", description="Set-up", amount=5000)
    shop.advance_to("2027-04-20")
    assert shop.report("revenue", *REVENUE, to="2027-05") == [
        ("2027-03", 3100, 1500 + 300, 1600),
        ("2027-04", 8720, 1600 + 320 + 5000 + 1447, 1653),
        ("2027-05", 0, 1653, 0),
    ]
    april = {"from": "2027-04-01", "to": "2027-05-01"}
    assert shop.report("revenue", "meterId", "earned", by="meter", **april) == [
        (None, 8047),
        (plan["meters"][0]["id"], 320),
    ]


def test_unused_time_and_a_refund_come_off_the_time_that_they_are_for(shop):
    shop.advance_to("2027-04-16")
    small, large = shop.plan(3000, title="Small"), shop.plan(6000, title="Large")
    sub = shop.join(small)
    shop.advance_to("2027-05-06")
    sub.change(large)
    sub.refund(0, amount=300)
    assert shop.report("revenue", "name", *REVENUE, by="product") == [
        ("Small", "2027-04", 3000, 1500 - 150, 1500),
        ("Small", "2027-05", -1300, 500 - 150, 0),
        ("Large", "2027-05", 2000, 2000, 0),
    ]


def test_each_report_is_a_page_with_a_chart_and_a_csv(shop):
    shop.join(shop.plan(3100), shop.buyer("FR", taxId=FRENCH_VAT), collection="TRANSFER")
    desk = Desk(shop)
    for name, row in (
        ("revenue", ["2027-03", "USD", "31.00", "31.00", "0.00"]),
        ("tax", ["USD", "FR", "0", "REVERSE_CHARGE", "31.00", "0.00"]),
        ("receivables", ["USD", "NOT_DUE", "1", "31.00"]),
    ):
        page = desk.read(f"stores/store/reports/{name}/")
        assert ("mb-chart" in page, "$31.00" in page) == (True, True)
        content = b"".join(desk.client.get(f"/admin/stores/store/reports/{name}/?csv=1").streaming_content)
        assert list(csv.reader(io.StringIO(content.decode())))[1] == row
    assert "must not be before" in desk.read("stores/store/reports/tax/?start=2027-03-02&to=2027-03-01")


@pytest.mark.parametrize(
    ("source", "found"), [("_credit_notes", "revenue"), ("_cash", "cash"), ("_expiries", "customer_credit")]
)
def test_the_auditor_notices_a_journal_that_leaves_something_out(shop, monkeypatch, source, found):
    sub = shop.join(shop.plan(1000))
    sub.refund(amount=100)
    sub.grant(50, expiresAt="2027-03-02T00:00:00Z")
    shop.advance_to("2027-03-03")
    with monkeypatch.context() as broken:
        broken.setattr(journal, source, lambda *_: iter(()))
        assert f"the journal's {found} for USD" in "\n".join(verify_store(shop.store))


def test_the_books_follow_the_zone_that_invoices_are_dated_in(shop):
    shop.advance_to("2027-03-31T22:00:00Z")
    shop.join(shop.plan(10_000), shop.buyer(), anchor="CALENDAR", timezone="Europe/Berlin")
    april, berlin = {"from": "2027-04", "to": "2027-04"}, {"timezone": "Europe/Berlin"}
    assert shop.report("tax", "net", "tax", **april) == []
    assert shop.report("tax", "net", "tax", **april, **berlin) == [(10_000, 1900)]
    assert shop.report("revenue", *REVENUE, **berlin) == [("2027-04", 10_000, 10_000, 0)]
    assert {row["date"] for row in shop.export("journal", **{"from": "2027-04-01"}, **berlin)} == {
        "2027-04-01"
    }
    assert {row["date"] for row in shop.export("journal", **{"from": "", "to": ""})} == {"2027-03-31"}
    assert shop.send("GET", "/reports/tax", timezone="Berlin").status_code == 400
