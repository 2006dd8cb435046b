"""Each fault is patched into the engine for one history. The engine agrees with itself, and `verify` must not."""

import math
import sys
from datetime import timedelta
from decimal import Decimal
from pkgutil import resolve_name

import pytest
from msgspec.structs import replace

from billing.models import LineShare
from billing.verify import books
from billing.verify.stores import verify_store
from tests.billing.verify.story import live_through_a_summer

pytestmark = [pytest.mark.ci, pytest.mark.usefixtures("site")]

ENGINE = ("billing.", "catalog.", "subscriptions.", "usage.")
DAY = timedelta(days=1)


def tiers_one_short(tariff):
    return replace(
        tariff, tiers=tuple(replace(tier, up_to=tier.up_to and tier.up_to - 1) for tier in tariff.tiers)
    )


def forgets_uses(real, subscription):
    subscription.coupon_periods_used = 0
    return real(subscription)


def overcharges(real, attempt, now):
    attempt.amount += 1
    return real(attempt, now)


# What is patched, what it does instead, given the real one, and what `verify` must say.
BY_JULY = {
    "a doubled price": (
        "catalog.pricing:cost",
        lambda real, *given: replace(real(*given), amount=2 * real(*given).amount),
        "(base fee)' is 4000, but should be 2000",
    ),
    "rounding up": (
        "catalog.pricing:cost",
        lambda real, *given: replace(real(*given), amount=math.ceil(real(*given).exact)),
        "'units' is 956, but should be 955",
    ),
    "a tier's bound off by one": (
        "catalog.pricing:cost",
        lambda real, tariff, quantity: real(tiers_one_short(tariff), quantity),
        "'units' is 100, but should be 955",
    ),
    "tripled tax": (
        "billing.bill:_bill_with_tax",
        lambda real, lines, terms: real(lines, terms, 3 * real(lines, terms).tax_amount),
        "its tax is 1026, but should be 342",
    ),
    "tax at another rate": (
        "billing.invoicing.tax:tax_rate_for",
        lambda *_: Decimal("0.2"),
        "its tax rate is 0.2, but should be 0.19",
    ),
    "a skipped true-up": (
        "billing.invoicing.quotes:commitment_for",
        lambda *_: 0,
        "its TRUE_UP line is missing, but should be 395",
    ),
    "a fee not billed": (
        "billing.invoicing.quotes:_fees_at_renewal",
        lambda *_: [],
        "its FEE line is missing, but should be 2000",
    ),
    "a fee agreed at a price that was never offered": (
        "billing.invoicing.signup:base_item",
        lambda real, subscription, offer: real(subscription, replace(offer, base_amount=2001)),
        "should be a price of its product",
    ),
    "a proration a day long": (
        "billing.invoicing.lines:fee_line",
        lambda real, text, fee, *rest: real(
            text, replace(fee, seconds=fee.seconds + 86_400) if fee.seconds > 1 else fee, *rest
        ),
        "(base fee)' is 4400, but should be 4200",
    ),
    "a month a day long": (
        "subscriptions.cycles:Cycle.boundary",
        lambda real, cycle, number: real(cycle, number) + bool(number) * DAY,
        "period 1: its end is 2027-07-02T00:00:00Z, but should be 2027-07-01T00:00:00Z",
    ),
    "an event in the wrong period": (
        "usage.ingest.admission:find_segment_slot",
        lambda real, at, *rest: real(at - timedelta(seconds=1), *rest),
        "'peak' on 2027-07-01 (1 event) is in period 1, but should be in period 2",
    ),
    "a sum for a peak": (
        "usage.tallies:Tally.quantity",
        lambda real, tally, how: real(tally, "SUM"),
        "the quantity of the line 'peak' is 50, but should be 30",
    ),
    "a coupon applied once too often": (
        "billing.invoicing.quotes:discount_in_force",
        forgets_uses,
        "is -350, but should be absent",
    ),
    "a coupon not applied": (
        "billing.invoicing.quotes:discount_of",
        lambda *_: None,
        "its DISCOUNT line is missing, but should be -200",
    ),
    "a grant used after it expired": (
        "billing.invoicing.ledger:usable_credit",
        lambda real, customer, currency, now, *rest, **more: real(customer, currency, now - 60 * DAY),
        "the credit applied is 800, but should be 300",
    ),
    "credits not used": (
        "billing.invoicing.ledger:draw_from_grants",
        lambda *_: {},
        "the credit applied is 0, but should be 300",
    ),
    "a card charged a cent more": (
        "billing.payments.attempts:start_attempt",
        overcharges,
        "is 2143 USD, but should be 2142 USD",
    ),
    "a refund all against the fee": (
        "billing.invoicing.credit_notes:spread_over_shares",
        lambda real, shares, amount: real(shares[:1], amount),
        "is ((0, 280, 53)), but should be ((0, 160, 30), (1, 76, 15), (2, 12, 2), (3, 32, 6))",
    ),
    "unused time without its tax": (
        "billing.invoicing.credit_notes:allocate_credit",
        lambda real, invoice, left, why, shares: real(
            invoice, left, why, [LineShare(s.line, s.net, s.tax * (why == "REFUND")) for s in shares]
        ),
        "the unused time of its change is 1354, but should be 1611",
    ),
    "unused time not credited": (
        "billing.invoicing.proration:_current_fee",
        lambda *_: None,
        "the unused time of its change is 0, but should be 1611",
    ),
    "expiring credit made permanent": (
        "billing.invoicing.ledger:return_credit",
        lambda real, note, to_grants, new, now: real(note, {}, new + sum(to_grants.values()), now),
        "the ledger's return of grant",
    ),
}
BY_SEPTEMBER = {
    "a correction swallowed": (
        "billing.invoicing.quotes:retry_needs_reissue",
        lambda *_: False,
        "its reissue is missing, but should be one of 7100",
    ),
    "a bill above the cap": (
        "usage.rating:apply_spend_cap",
        lambda real, charges, cap: charges,
        "'units' is 2200, but should be 1500",
    ),
    "a period skipped": (
        "subscriptions.states:open_period",
        lambda real, subscription, start, end, **more: real(
            subscription, start + 3 * DAY * (start.month == 9), end, **more
        ),
        "period 5: its start is 2027-09-04T00:00:00Z, but should be 2027-09-01T00:00:00Z",
    ),
}


def patch_everywhere(monkeypatch, target, fault):
    real = resolve_name(target)

    def broken(*arguments, **options):
        return fault(real, *arguments, **options)

    owner, _, name = target.replace(":", ".").rpartition(".")
    monkeypatch.setattr(resolve_name(owner), name, broken)
    for module_name, module in list(sys.modules.items()):
        if module_name.startswith(ENGINE) and vars(module).get(name) is real:
            monkeypatch.setattr(module, name, broken)


@pytest.mark.parametrize("name", [*BY_JULY, *BY_SEPTEMBER])
def test_verify_names_the_fault(monkeypatch, name):
    target, fault, words = (BY_JULY | BY_SEPTEMBER)[name]
    patch_everywhere(monkeypatch, target, fault)
    subscription = live_through_a_summer("2027-07-11" if name in BY_JULY else "2027-09-01")
    # The fault is still in place, so an auditor that leaned on the engine would agree with it.
    assert words in "\n".join(verify_store(subscription.store))


def test_the_honest_history_passes_without_a_call_to_the_engine(monkeypatch):
    """But for asking the journal and the reports what they say."""
    subscription, called = live_through_a_summer(), set()
    subtotals = subscription.invoices.order_by("number").values_list("subtotal", flat=True)
    assert list(subtotals) == [1800, 3500, 5000, 7400, 7100, 7700]

    def record(frame, *_):
        called.add(frame.f_globals.get("__name__", ""))

    def ask_the_books(*given, real=books._reported_figures):
        sys.setprofile(None)
        stated = real(*given)
        sys.setprofile(record)
        return stated

    store = subscription.store
    monkeypatch.setattr(books, "_reported_figures", ask_the_books)
    sys.setprofile(record)
    try:
        assert list(verify_store(store)) == []
    finally:
        sys.setprofile(None)
    ours = {name for name in called if name.startswith(ENGINE) and not name.startswith("billing.verify.")}
    assert ours == {"catalog.foundation.database.fields", "catalog.foundation.database.snapshots"}
