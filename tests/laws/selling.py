"""Puts a deal into a store's catalog, either as a plan or as items."""

from typing import NamedTuple

from tests.support.shop import Shop


class Offer(NamedTuple):
    product: dict
    # Empty for a plan. As items, the first price is the fee and the others are metered.
    prices: list
    # The route that edits the meter.
    meter_path: str
    meter_id: str


class LawShop(Shop):
    _store_meter = None

    def offer(self, deal, way):
        return self._items(deal) if way == "items" else self._plan(deal)

    def price(self, product, **fields):
        interval = {"billingInterval": product["billingInterval"]}
        return self.post("/prices", {"productId": product["id"], **interval, **fields})

    def _plan(self, deal):
        product = self.product(deal.fee, inPortal=True, **deal.product)
        path = f"/products/{product['id']}/meters"
        meter = self.post(path, {"eventName": "units", **deal.meter, **deal.rate})
        return Offer(product, [], f"{path}/{meter['id']}", meter["id"])

    def _items(self, deal):
        """All of a store's items share one meter, as an event name belongs to one store-wide meter."""
        self._store_meter = meter = self._store_meter or self.post(
            "/meters", {"eventName": "units", **deal.meter}
        )
        product = self.product(0, **deal.product)
        slices = [
            {"filterField": each["field"], "filterValue": value}
            for each in deal.meter.get("filters", ())
            for value in each["values"]
        ]
        prices = [self.price(product, unitPrice=deal.fee)]
        prices += [self.price(product, meterId=meter["id"], **deal.rate, **each) for each in slices or [{}]]
        return Offer(product, prices, f"/meters/{meter['id']}", meter["id"])
