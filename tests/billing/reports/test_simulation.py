from subscriptions.parties import Address
from tests.factories import RateFactory, TaxRateFactory


def test_simulation(shop):
    TaxRateFactory(store=shop.store)
    rate = RateFactory(product__store=shop.store, unit_amount=300, unit_quantity=1000)
    RateFactory(product=rate.product, meter__event_name="peak", meter__aggregation="MAX")
    light, heavy = (
        shop.ready_made(product=rate.product, customer__address=Address(country="US")) for _ in range(2)
    )
    for month in ("04", "05"):
        light.report(1001)
        heavy.report(10_000)
        heavy.report(50, name="peak")
        shop.advance_to(f"2027-{month}-01")
    meter, before = {"meterId": rate.meter.public_id}, shop.listed("/invoices")

    def simulate(*meters, to="2027-05-01"):
        return shop.post(
            f"/products/{rate.product.public_id}/simulations",
            {"from": "2027-03-01", "to": to, "meters": list(meters)},
        )

    today = simulate(meter)["total"]
    assert (today["usagePaid"], today["usageWouldHavePaid"], today["difference"]) == (6700, 6700, 0)

    tiered = simulate(
        meter
        | {"model": "GRADUATED", "tiers": [{"upTo": 2000, "unitPrice": 0}, {"upTo": None, "unitPrice": 500}]}
    )
    assert [(s["subscriptionId"], s["paid"], s["wouldHavePaid"]) for s in tiered["subscriptions"]] == [
        (light.id, 2860, 2200),
        (heavy.id, 8910, 11_110),
    ]
    assert (tiered["total"]["difference"], len(tiered["customers"])) == (1540, 2)
    assert simulate(to="2027-04-30")["total"]["periods"] == 2
    assert (shop.listed("/invoices"), rate.meter.prices.get().model) == (before, "PER_UNIT")
