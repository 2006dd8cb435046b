"""Subscriptions in mid-life, for a release to write and every later version to go on billing.

`python -m tests.config.midlife FOLDER COMMAND...` runs a release's `meterbook` and leaves its backup in the folder.
"""

import json
import os
import sys
from pathlib import Path

import django

os.environ.setdefault("DJANGO_SETTINGS_MODULE", "config.settings")
django.setup()

from tests.support.installation import Installation  # noqa: E402
from tests.support.shop import Shop  # noqa: E402


def live_until_2_july(shop):
    """Returns the subscriptions by name."""
    shop.put("/tax-rates/DE", {"rate": "0.19"})
    shop.post(
        "/coupons", {"code": "TEN", "type": "PERCENTAGE", "value": 10, "duration": "REPEATING", "periods": 3}
    )
    flat = {"model": "GRADUATED", "tiers": [{"upTo": None, "unitPrice": 2, "flatFee": 700}]}
    basic, pro = (shop.product(base, [{"quantities": "DECIMAL"}]) for base in (2000, 8000))
    year, tiered = shop.product(48_000, billingInterval="YEARLY"), shop.product(0, [flat])
    subs = {
        name: shop.sign_up(product=basic)
        for name in ("past due", "scheduled", "paused", "credits", "negative", "refunded")
    }
    subs |= {
        "downgraded": shop.sign_up(shop.customer(billing={"country": "DE"}), pro),
        "seat": shop.sign_up(product=year),
    }
    subs |= {"coupon": shop.sign_up(product=basic, couponCode="TEN"), "upgraded": shop.sign_up(product=basic)}
    subs["flat fee"] = shop.sign_up(product=tiered)
    for name, quantity in (("past due", 500), ("paused", 450), ("negative", -250), ("refunded", 8000)):
        subs[name].report(quantity)
    subs["past due"].card_declines()
    subs["paused"].do("pause")
    subs["credits"].grant(3000, expiresAt="2027-08-01T00:00:00Z")

    shop.advance_to("2027-07-01")
    subs["refunded"].refund(1, amount=2500)
    subs["downgraded"].change(basic)
    subs["upgraded"].change(pro)
    subs["seat"].card_declines()
    subs["seat"].change(quantity=2)
    subs["scheduled"].change(pro, later=True)
    subs["scheduled"].report(40)
    subs["flat fee"].change(shop.product(0, [flat]))
    subs["trial"] = shop.sign_up(product=basic, trialDays=10)
    subs["trial"].report(300)
    subs["past due"].report(250)
    shop.advance_to("2027-07-02")
    subs["past due"].report(5)
    return subs | {"the plans": [basic, pro]}


if __name__ == "__main__":
    folder = Path(sys.argv[1]).resolve()
    with Installation(sys.argv[2:]) as release:
        release.up()
        store_id, token = release.create_store("--sandbox", "--clock", "2027-06-01T00:00:00Z")
        made = live_until_2_july(Shop(release.site, store_id, token))
        release.run("backup", folder / "midlife.zip")
    known = {"store": store_id, "token": token, "plans": [plan["id"] for plan in made.pop("the plans")]}
    known["subscriptions"] = {name: [sub.id, sub.customer_id] for name, sub in made.items()}
    (folder / "midlife.json").write_text(json.dumps(known, indent=1) + "\n")
