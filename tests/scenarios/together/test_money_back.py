from datetime import timedelta

import pytest

from billing.gateways.base import RefundResult
from billing.gateways.sandbox import SandboxGateway
from billing.renewals.due_work import run_due

pytestmark = pytest.mark.ci


def refusal(sub, invoice=0, **body):
    return sub.shop.refused("POST", f"/refunds/orders/{sub.invoices[invoice]['id']}", body)


def tax_kept(sub):
    notes = [note for invoice in sub.invoices for note in invoice["creditNotes"]]
    return sum(each["taxAmount"] for each in sub.invoices) - sum(note["taxAmount"] for note in notes)


def test_a_refund_leaves_out_what_unused_time_has_returned(shop):
    sub = shop.join(shop.plan(8000))
    shop.advance_to("2027-06-16")
    sub.change(shop.plan(2000))
    assert refusal(sub, amount=4001) == (
        400,
        "amount must be from 1 to 4000, which is what is left to refund",
    )
    assert (sub.refund()["amount"], sub.balance) == (4000, 3000)
    assert sub.credit_notes == [("UNUSED_TIME", 4000), ("REFUND", 4000)]


def test_the_same_holds_across_two_changes(shop):
    sub = shop.join(shop.plan(2000))
    shop.advance_to("2027-06-16")
    sub.change(shop.plan(8000))
    assert sub.refund()["amount"] == 1000
    sub.change(shop.plan(400))
    assert (sub.charges, sub.balance) == ([2000, 3000], 3800)
    assert refusal(sub, 1)[1] == "invoice INV-000002 has no payment left to refund"


def test_a_refunded_change_has_no_unused_time(shop):
    sub = shop.join(shop.plan(2000))
    shop.advance_to("2027-06-16")
    sub.change(shop.plan(8000))
    refund = sub.refund(1)
    sub.change(shop.plan(400))
    assert (refund["amount"], refund["creditAmount"], sub.balance) == (3000, 1000, 800)


def renewed_with_usage(shop, customer=None):
    sub = shop.join(shop.plan(2000, 1), customer)
    sub.report(8000)
    shop.advance_to("2027-07-01")
    return sub


def test_a_refund_that_names_no_line_is_spread_over_them(shop):
    sub = renewed_with_usage(shop)
    sub.refund(1, amount=2500)
    sub.change(quantity=2)
    spread = sub.invoices[1]["creditNotes"][0]["lines"]
    assert [(line["index"], line["amount"]) for line in spread] == [(0, 500), (1, 2000)]
    assert (sub.credit_notes[-1], sub.charges[-1]) == (("UNUSED_TIME", 1500), 2500)


def test_a_refund_of_named_lines_takes_from_those_alone(shop):
    sub = renewed_with_usage(shop, shop.german())
    sub.refund(1, amount=2380, lines=[1])
    assert sub.refund(1, lines=[1])["amount"] == 7140
    assert refusal(sub, 1, lines=[1]) == (400, "lines have nothing left to refund")
    assert refusal(sub, 1, lines=[0], amount=2381)[1].startswith("amount must be from 1 to 2380")
    for lines in ([2], [-1], []):
        assert (
            refusal(sub, 1, lines=lines)[1]
            == "lines must name fee, usage, commitment or one-off lines, counted from 0: this invoice has 0, 1"
        )
    sub.change(quantity=2)
    assert [(note["amount"], note["taxAmount"]) for note in sub.invoices[1]["creditNotes"]] == [
        (2380, 380),
        (7140, 1140),
        (2380, 380),
    ]


def test_a_line_is_refunded_less_its_part_of_the_discount(shop):
    sub = shop.join(shop.plan(2000, 1), couponCode=shop.coupon("FIXED", 1000, duration="FOREVER"))
    sub.report(8000)
    shop.advance_to("2027-07-01")
    assert sub.refund(1, lines=[0])["amount"] == 1800


def test_what_credits_paid_goes_back_to_them_with_its_expiry(shop):
    sub = shop.join(shop.plan(1500), shop.with_credit(1500, expiresAt="2027-06-20T00:00:00Z"))
    refund = sub.refund()
    assert (refund["status"], refund["amount"], refund["creditAmount"]) == ("COMPLETED", 0, 1500)
    assert (sub.credit_notes, sub.balance) == ([("REFUND", 1500)], 1500)
    shop.advance_to("2027-07-01")
    assert sub.charges == [1500]


def test_a_refund_goes_to_the_card_first_and_then_to_credits(shop):
    sub = shop.join(shop.plan(1500), shop.with_credit(400))
    refunds = [sub.refund(amount=1000), sub.refund()]
    assert [(each["amount"], each["creditAmount"]) for each in refunds] == [(1000, 0), (100, 400)]
    assert (sub.balance, sub.credit_notes) == (400, [("REFUND", 1000), ("REFUND", 500)])
    assert "$4.00 of it goes back to your credits" in shop.emails[-1]["text"]


def test_a_pending_refund_holds_its_lines_and_a_failed_one_frees_them(shop, monkeypatch):
    sub = shop.join(shop.plan(8000))
    with monkeypatch.context() as patched:
        patched.setattr(SandboxGateway, "refund", lambda *_: RefundResult("PENDING"))
        sub.refund(amount=7000)
        assert sub.do("change/preview", quantity=2)["unusedTime"] == 1000
        patched.setattr(SandboxGateway, "refund", lambda *_: RefundResult("FAILED"))
        run_due(shop.store.pk, shop.store.now() + timedelta(hours=1))
    assert (sub.credit_notes, sub.refund()["amount"]) == ([], 8000)


def test_unused_time_reverses_the_tax_that_was_charged_on_it(shop):
    sub = shop.join(shop.plan(8000), shop.german())
    shop.put("/tax-rates/DE", {"rate": "0.07"})
    shop.advance_to("2027-06-16")
    sub.change(shop.plan(2000))
    assert (sub.balance, tax_kept(sub)) == (3690, 760 + 70)


def test_the_documents_show_the_tax_that_the_store_keeps(shop):
    sub = shop.join(shop.plan(8000), shop.german())
    shop.advance_to("2027-06-16")
    sub.change(shop.plan(2000))
    assert (sub.balance, tax_kept(sub)) == (3570, 950)
    assert "Paid with unused time: -$11.90" in shop.emails[-1]["text"]
    assert shop.get(f"/customers/{sub.customer_id}")["totalSpent"] == 5950


def moved_while_unpaid(shop):
    sub = shop.join(shop.plan(1000, 1), shop.german())
    shop.put("/tax-rates/IE", {"rate": "0.23"})
    sub.card_declines()
    shop.advance_to("2027-07-01T10:00")
    shop.patch(f"/customers/{sub.customer_id}", {"billing": {"country": "IE"}})
    return sub


def test_an_operators_reissue_takes_the_address_and_its_tax_anew(shop):
    sub = moved_while_unpaid(shop)
    shop.post(f"/invoices/{sub.invoices[-1]['id']}/reissue")
    assert (sub.row.invoices.latest("pk").buyer.address.country, sub.bills[-1]) == ("IE", ("OPEN", 1230))


def test_a_retrys_reissue_keeps_both(shop):
    sub = moved_while_unpaid(shop)
    sub.report(1000)
    shop.advance_to("2027-07-02")
    assert (sub.row.invoices.latest("pk").buyer.address.country, sub.bills[-1]) == ("DE", ("OPEN", 2380))


def test_an_invoice_of_fees_alone_can_be_reissued_for_its_address(shop):
    sub = shop.join(shop.plan(1000), shop.german(), collection="TRANSFER")
    shop.patch(f"/customers/{sub.customer_id}", {"billing": {"country": "IE"}})
    shop.post(f"/invoices/{sub.invoices[-1]['id']}/reissue")
    assert sub.bills == [("VOID", 1190), ("OPEN", 1000)]


def test_unused_time_that_a_grant_paid_keeps_its_expiry(shop):
    sub = shop.join(shop.plan(4000), shop.with_credit(4000, expiresAt="2027-06-20T00:00:00Z"))
    shop.advance_to("2027-06-16")
    sub.change(shop.plan(600))
    assert sub.balance == 1700
    shop.advance_to("2027-08-01")
    assert (sub.balance, sub.charges) == (0, [600, 600])


def test_unused_time_comes_back_in_the_mix_that_paid_for_it(shop):
    sub = shop.join(shop.plan(4000), shop.with_credit(1000, expiresAt="2027-06-20T00:00:00Z"))
    shop.advance_to("2027-06-16")
    sub.change(shop.plan(600))  # 500 to the grant, which pays the 300, and 1500 of new credit.
    assert sub.balance == 1700
    shop.advance_to("2027-06-20")
    assert sub.balance == 1500


def test_a_seat_that_an_expired_grant_paid_for_is_not_charged_again(shop):
    sub = shop.join(shop.plan(4000), shop.with_credit(4000, expiresAt="2027-06-10T00:00:00Z"))
    shop.advance_to("2027-06-16")
    sub.change(quantity=2)
    assert (sub.charges, sub.balance) == ([2000], 0)


def test_a_grant_that_lasts_to_the_periods_end_pays_its_invoice_however_late(shop):
    sub = shop.join(shop.plan(2000))
    sub.grant(500, expiresAt="2027-07-01T00:00:00Z")
    assert sub.current["creditApplied"] == 500
    shop.set_clock_without_billing("2027-07-01T00:00:05")
    shop.advance_to("2027-08-01")
    assert sub.charges == [2000, 1500, 2000]
