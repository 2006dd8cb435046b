"""As in `test_engine_faults`, for the features that correct mistakes."""

from datetime import timedelta
from unittest.mock import patch

import pytest

from billing.verify.stores import verify_store
from usage.rating import Rate

pytestmark = pytest.mark.ci

FAULTS = {
    "billing.corrections.voiding.rebuild_totals": (lambda *_: None, "the running total of 'units'"),
    "billing.corrections.repricing.allocate_correction": (
        lambda *_: None,
        "what went back for voided events is 0, but should be 900",
    ),
    "billing.corrections.repricing.BillCorrection._reprice_period": (
        lambda *_: None,
        "which is voided, is still billed in period 1",
    ),
    "catalog.stores.models.Store.exceeds_review_limit": (
        lambda *_: False,
        "being approved, as it is above 1500",
    ),
    "catalog.stores.models.Store.grace": (timedelta(), "after the wait for late events"),
    "usage.periods.rate_for": (lambda _, start, price: Rate.of(price), "'units' is 3000, but should be 1000"),
    "billing.invoicing.quotes.one_off_lines": (lambda _: [], "its ONE_OFF line for 'Set-up' is missing"),
    "billing.invoicing.coupon_uses.check_uses_per_customer": (
        lambda *_: None,
        "uses of a coupon is 2, but should be at most 1",
    ),
}


@pytest.mark.parametrize("target", FAULTS)
def test_the_auditor_names_it(shop, target):
    fault, words = FAULTS[target]
    shop.tampered_with = True
    shop.patch("", {"graceHours": 24, "reviewAbove": None if target.endswith("grace") else 1500})
    shop.post("/coupons", {"code": "ONE", "type": "FIXED", "value": 1, "maxUsesPerCustomer": 1})
    with patch(target, fault):
        sub = shop.subscribe()
        for code in ("ONE", None, "ONE", None):
            shop.send("PATCH", sub.path, {"couponCode": code})
        sub.report(100)
        sub.report(900, external_id="false")
        sub.do("charges", description="Set-up", amount=50)
        shop.patch(sub.meter_path, {"unitPrice": 3, "effectiveAt": "2027-03-15"})
        shop.advance_to("2027-04-03")
        shop.send("POST", f"{sub.path}/approve")
        sub.void("false")
    found = "\n".join(verify_store(shop.store))
    assert words in found
