"""What a twin has bought. Each deal differs from the plain one in one respect."""

from dataclasses import dataclass, field, replace

YEARLY = {"billingInterval": "YEARLY"}
MONTHLY_USAGE = YEARLY | {"usageInterval": "MONTHLY"}
TAX_RATE = "0.25"


@dataclass(frozen=True)
class Deal:
    fee: int = 3000
    seats: int = 2
    meter: dict = field(default_factory=lambda: {"aggregation": "SUM"})
    rate: dict = field(default_factory=lambda: {"unitPrice": 2})
    product: dict = field(default_factory=dict)
    subscription: dict = field(default_factory=dict)
    coupon: dict | None = None
    taxed: bool = False
    # A grant that pays most of the July renewal, and expires before the action.
    expiring_credit: int = 0
    # The fee, the rate and the next term's fee are this subscription's own.
    negotiated: bool = False
    # A fixed price beside the product's base fee.
    add_on: int = 0
    # Whether the twin reports usage at all.
    reports: bool = True
    start: str = "2027-06-01"
    # When the twins are compared. By then the period of the action has been invoiced, grace included.
    until: str = "2027-08-09"

    def but(self, **changes):
        """Returns a copy with the changes. A dictionary is merged into the one that is there."""
        merged = {
            name: (getattr(self, name) or {}) | value if isinstance(value, dict) else value
            for name, value in changes.items()
        }
        return replace(self, **merged)

    @property
    def is_level(self):
        return self.meter["aggregation"] == "TIME_WEIGHTED" or self.meter.get("carriesOver", False)

    @property
    def is_yearly(self):
        return self.product.get("billingInterval") == "YEARLY"

    @property
    def in_trial(self):
        """Whether the action falls in a trial."""
        return self.subscription.get("trialDays", 0) > 32

    @property
    def fees_only(self):
        """The same deal without usage, unless its usage is a level, which is paid for by time as a fee is."""
        return self if self.is_level else self.but(reports=False)

    def can_be_sold(self, way):
        """Only a plan has a base fee to negotiate or to add to, and only items have filters."""
        if way == "items":
            return not (self.negotiated or self.add_on)
        return "filters" not in self.meter


def _tiers(model, **first):
    return {
        "model": model,
        "tiers": [{"upTo": 1000, "unitPrice": 5, **first}, {"upTo": None, "unitPrice": 1}],
    }


PLAIN = Deal()
DEALS = {
    "sum": PLAIN,
    "count": Deal(meter={"aggregation": "COUNT"}, rate={"unitPrice": 600}),
    "unique": Deal(meter={"aggregation": "UNIQUE_COUNT", "valueKey": "user"}, rate={"unitPrice": 600}),
    "max": Deal(meter={"aggregation": "MAX"}),
    "last": Deal(meter={"aggregation": "LAST"}),
    "max-level": Deal(meter={"aggregation": "MAX", "carriesOver": True}),
    "last-level": Deal(meter={"aggregation": "LAST", "carriesOver": True}),
    "time-weighted": Deal(meter={"aggregation": "TIME_WEIGHTED"}),
    "graduated": Deal(rate=_tiers("GRADUATED", flatFee=700)),
    "volume": Deal(rate=_tiers("VOLUME")),
    "filters": PLAIN.but(meter={"filters": [{"field": "model", "values": ["small", "large"]}]}),
    "allowance": PLAIN.but(rate={"settlement": "BASE_PLUS_OVERAGE", "includedUnits": 1000}),
    "percent-off": Deal(coupon={"type": "PERCENTAGE", "value": 20, "duration": "FOREVER"}),
    "percent-off-twice": Deal(
        coupon={"type": "PERCENTAGE", "value": 20, "duration": "REPEATING", "periods": 2}
    ),
    "amount-off": Deal(coupon={"type": "FIXED", "value": 800, "duration": "FOREVER"}),
    "commitment": Deal(product={"minimumCommitment": 4000}),
    "negotiated": Deal(negotiated=True, subscription={"amount": 2000, "minimumCommitment": 4000}),
    "add-on": Deal(add_on=1500),
    "trial": Deal(subscription={"trialDays": 45}, until="2027-08-24"),
    "calendar": Deal(subscription={"anchor": "CALENDAR"}, start="2027-06-11"),
    "yearly": Deal(fee=36_000, product=MONTHLY_USAGE, until="2028-06-09"),
    "inclusive-tax": Deal(taxed=True, product={"taxInclusive": True}),
    "expiring-credit": Deal(expiring_credit=7000),
}
