import csv
import io


def test_exports_hold_every_row_and_no_formula(shop, monkeypatch):
    monkeypatch.setattr("billing.reports.exports.ROWS_AT_A_TIME", 2)
    shop.post("/coupons", {"code": "OFF", "type": "FIXED", "value": 100})
    sub = shop.subscribe(name="=1+1", product={"title": "@SUM(A1)"}, coupon_code="OFF")
    for external_id in ("+a", " -b", "\tc", "d;=e", "plain"):
        sub.report(1, external_id=external_id)

    def rows(name, **query):
        return list(csv.DictReader(io.StringIO(shop.send("GET", f"/exports/{name}", **query).text)))

    assert [(row["name"], row["total"]) for row in rows("invoices")] == [("'=1+1", "900")]
    assert [(row["description"], row["amount"]) for row in rows("lines")] == [
        ("'@SUM(A1) (base fee)", "1000"),
        ("Coupon OFF", "-100"),
    ]
    assert [row["external_id"] for row in rows("events")] == ["'+a", "' -b", "'\tc", "d;=e", "plain"]
    assert rows("events", to="2027-03-01") == []
    assert shop.refused("GET", "/exports/events?from=2027-04-01&to=2027-03-01") == (
        400,
        "to must not be before the start",
    )
