"""A store's settings, prices and tax rates as they were at any sequence number."""

from collections import defaultdict
from collections.abc import Sequence
from datetime import datetime
from fractions import Fraction
from functools import lru_cache
from itertools import pairwise

import pycountry

from billing.verify.foundation.arithmetic import Facts, Tariff
from billing.verify.foundation.records import Record, read_records
from catalog.models import Meter
from catalog.stores.models import DatedTerms


def facts_at(rows: Sequence[Record], step: int) -> Facts | None:
    """Returns the facts in force at sequence number `step`, given one subject's dated terms in order.

    Returns None if the subject did not exist yet, or had been removed.
    """
    return next((row.facts for row in reversed(rows) if row.step <= step), None)


@lru_cache(maxsize=1000)
def _iso_region(country: str, region: str) -> str:
    """Returns the ISO code of a region given by code or name, such as "CA" for "California".

    A region that ISO does not know is returned as it was typed, in upper case.
    """
    typed = region.strip().upper()
    places = [place for place in pycountry.subdivisions if place.country_code == country]
    named = sorted(place.code for place in places if typed in (place.code, place.name.upper()))
    return named[0].split("-", 1)[1] if named else typed


class StoreHistory:
    """The dated terms that apply to a whole store, and its meters. Call `load_new_terms` before use."""

    def __init__(self, store_id: int) -> None:
        self.store_id, self.last_step = store_id, 0
        # The dated terms by kind and then by subject id, oldest first.
        self.rows: dict[str, dict[int, list[Record]]] = defaultdict(lambda: defaultdict(list))
        self.meters: dict[int, Record] = {}
        # The ids of metered prices. `of_product` has only the prices of a product's own meters, which are the
        # prices without an interval. `of_meter` has them all.
        self.of_product: dict[int, set[int]] = defaultdict(set)
        self.of_meter: dict[int, set[int]] = defaultdict(set)

    def load_new_terms(self) -> None:
        """Loads the dated terms that were added since the last call, and reloads the meters.

        A store's dated terms are committed in sequence order, so a new row always has a higher sequence
        number than the rows already loaded.
        """
        terms = DatedTerms.objects.filter(store=self.store_id, kind__in=("STORE", "TAX", "PRODUCT", "PRICE"))
        for row in read_records(terms.filter(step__gt=self.last_step)):
            self.rows[row.kind][row.subject].append(row)
            self.last_step = max(self.last_step, row.step)
            if row.kind == "PRICE" and row.facts and row.facts["meter_id"]:
                self.of_meter[row.facts["meter_id"]].add(row.subject)
                if not row.facts["interval"]:
                    self.of_product[row.facts["product_id"]].add(row.subject)
        meters = read_records(
            Meter.objects.filter(store=self.store_id),
            "id",
            "event_name",
            "aggregation",
            "dimension_key",
            "carries_over",
        )
        self.meters = {meter.id: meter for meter in meters}

    def price(self, price_id: int, step: int, start: datetime | None = None) -> Facts | None:
        """Returns a price's facts at sequence number `step`.

        A rate can be scheduled for periods that start from some date. Pass a period's `start` to get the
        rates that apply to that period.
        """
        facts = facts_at(self.rows["PRICE"][price_id], step)
        if not facts:
            return facts
        for since, rates in facts.get("by_start", ()):
            if start and datetime.fromisoformat(since) <= start:
                facts = {**facts, **rates}
        return facts

    def metered_prices(
        self, plan: Facts, currency: str, step: int, start: datetime | None = None
    ) -> dict[int, Facts]:
        """Returns the facts of a plan's metered prices in the currency, by price id, oldest first.

        These are the prices of the product's own meters, and the plan's metered items.
        """
        ids = self.of_product[plan["product_id"]] | {
            item["price_id"] for item in plan["items"] if not item["tariff"]
        }
        prices = {price_id: self.price(price_id, step, start) for price_id in sorted(ids)}
        return {
            price_id: facts for price_id, facts in prices.items() if facts and facts["currency"] == currency
        }

    def late_policy_changes(self) -> set[int]:
        """Returns the sequence numbers at which any price changed how it treats late events."""
        return {
            later.step
            for rows in self.rows["PRICE"].values()
            for earlier, later in pairwise(rows)
            if later.facts
            and any(earlier.facts[name] != later.facts[name] for name in ("late_events", "rebill_hours"))
        }

    def was_catalog_price(self, plan: Facts, item: Facts) -> bool:
        """Returns whether the item's fixed fee is one that its price, or its product, has ever listed."""
        agreed = Tariff.from_facts(item["tariff"])
        if item["price_id"]:
            dated = [row.facts for row in self.rows["PRICE"][item["price_id"]] if row.facts]
            dated += [rates for facts in dated for _, rates in facts.get("by_start", ())]
            return any(Tariff.from_facts(facts["tariff"]) == agreed for facts in dated)
        return any(
            row.facts["base_amount"] == agreed.rate for row in self.rows["PRODUCT"][plan["product_id"]]
        )

    def settings(self, step: int) -> Facts:
        """Returns the store's settings at sequence number `step`, with defaults for any not recorded."""
        defaults: dict[str, object] = {"final_base_fee": False, "grace_hours": 0, "review_above": None}
        defaults |= {
            "country": "",
            "reverse_charge": False,
            "invoice_prefix": "INV-",
            "first_invoice_number": 1,
        }
        return {**defaults, **(facts_at(self.rows["STORE"][self.store_id], step) or {})}

    def tax_rate(self, place: Sequence[str], step: int) -> Fraction:
        """Returns the tax rate for a [country, region]: the region's, else the country's, else 0."""
        country, region = place[0].upper(), place[1]
        rate_by_region = {}
        for rows in self.rows["TAX"].values():
            facts = facts_at(rows, step)
            if facts and facts["place"][0] == country:
                rate_by_region[facts["place"][1]] = Fraction(facts["rate"])
        # The whole country's rate has the region "".
        has_regional_rates = any(rate_by_region)
        code = _iso_region(country, region) if has_regional_rates else ""
        if code in rate_by_region:
            return rate_by_region[code]
        return rate_by_region.get("", Fraction(0))
