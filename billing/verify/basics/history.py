"""What held for a whole store at a step."""

from collections import defaultdict
from collections.abc import Sequence
from datetime import datetime
from fractions import Fraction
from functools import lru_cache
from itertools import pairwise

import pycountry

from billing.verify.basics.arithmetic import Facts, Tariff
from billing.verify.basics.records import Row, rows_of
from catalog.models import Meter
from catalog.stores.models import DatedTerms


def held_at(rows: Sequence[Row], step: int) -> Facts | None:
    """The facts of the last of one subject's rows up to that step."""
    return next((row.facts for row in reversed(rows) if row.step <= step), None)


@lru_cache(maxsize=1000)
def _iso_region(country: str, region: str) -> str:
    """The code of the region that the text names. One that ISO does not know is its own code."""
    typed = region.strip().upper()
    places = [place for place in pycountry.subdivisions if place.country_code == country]
    named = sorted(place.code for place in places if typed in (place.code, place.name.upper()))
    return named[0].split("-", 1)[1] if named else typed


class History:
    def __init__(self, store_id: int) -> None:
        self.store_id, self.last_step = store_id, 0
        self.rows: dict[str, dict[int, list[Row]]] = defaultdict(lambda: defaultdict(list))
        self.meters: dict[int, Row] = {}
        # The ids of prices, by product for a product's own meters, and by meter.
        self.of_product: dict[int, set[int]] = defaultdict(set)
        self.of_meter: dict[int, set[int]] = defaultdict(set)

    def catch_up(self) -> None:
        """A store's terms are committed in the order of their steps, so only later ones can be new."""
        terms = DatedTerms.objects.filter(store=self.store_id, kind__in=("STORE", "TAX", "PRODUCT", "PRICE"))
        for row in rows_of(terms.filter(step__gt=self.last_step)):
            self.rows[row.kind][row.subject].append(row)
            self.last_step = max(self.last_step, row.step)
            if row.kind == "PRICE" and row.facts and row.facts["meter_id"]:
                self.of_meter[row.facts["meter_id"]].add(row.subject)
                if not row.facts["interval"]:
                    self.of_product[row.facts["product_id"]].add(row.subject)
        meters = rows_of(
            Meter.objects.filter(store=self.store_id),
            "id",
            "event_name",
            "aggregation",
            "dimension_key",
            "carries_over",
        )
        self.meters = {meter.id: meter for meter in meters}

    def price(self, price_id: int, step: int, start: datetime | None = None) -> Facts | None:
        """With `start`, at the rates for a period that starts then."""
        facts = held_at(self.rows["PRICE"][price_id], step)
        for since, rates in facts.get("by_start", ()) if facts else ():
            if facts and start and datetime.fromisoformat(since) <= start:
                facts = {**facts, **rates}
        return facts

    def metered_prices(
        self, plan: Facts, currency: str, step: int, start: datetime | None = None
    ) -> dict[int, Facts]:
        """The product's own meters and the plan's metered items, oldest first."""
        ids = self.of_product[plan["product_id"]] | {
            item["price_id"] for item in plan["items"] if not item["tariff"]
        }
        prices = {price_id: self.price(price_id, step, start) for price_id in sorted(ids)}
        return {
            price_id: facts for price_id, facts in prices.items() if facts and facts["currency"] == currency
        }

    def late_policy_steps(self) -> set[int]:
        """The steps at which a price's treatment of late events changed."""
        return {
            later.step
            for rows in self.rows["PRICE"].values()
            for earlier, later in pairwise(rows)
            if later.facts
            and any(earlier.facts[name] != later.facts[name] for name in ("late_events", "rebill_hours"))
        }

    def was_offered(self, plan: Facts, item: Facts) -> bool:
        """Whether the item's fixed price is one that the catalog has had."""
        agreed = Tariff.read(item["tariff"])
        if item["price_id"]:
            dated = [row.facts for row in self.rows["PRICE"][item["price_id"]] if row.facts]
            dated += [rates for facts in dated for _, rates in facts.get("by_start", ())]
            return any(Tariff.read(facts["tariff"]) == agreed for facts in dated)
        return any(
            row.facts["base_amount"] == agreed.rate for row in self.rows["PRODUCT"][plan["product_id"]]
        )

    def settings(self, step: int) -> Facts:
        unset: dict[str, object] = {"final_base_fee": False, "grace_hours": 0, "review_above": None}
        unset |= {"country": "", "reverse_charge": False, "invoice_prefix": "INV-", "first_invoice_number": 1}
        return {**unset, **(held_at(self.rows["STORE"][self.store_id], step) or {})}

    def tax_rate(self, place: Sequence[str], step: int) -> Fraction:
        country, region = place[0].upper(), place[1]
        held = [facts for rows in self.rows["TAX"].values() if (facts := held_at(rows, step))]
        rates = {facts["place"][1]: Fraction(facts["rate"]) for facts in held if facts["place"][0] == country}
        code = _iso_region(country, region) if any(rates) else ""
        return rates[code] if code in rates else rates.get("", Fraction(0))
