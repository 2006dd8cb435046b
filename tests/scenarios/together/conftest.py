import pytest

from tests.support.shop import Shop


class JuneShop(Shop):
    def plan(self, base, rate=None, meter=None, **fields):
        """With a rate or a meter, it has the meter `units`."""
        meters = [] if rate is None and meter is None else [{"unitPrice": rate or 0, **(meter or {})}]
        return self.product(base, meters, **fields)

    def join(self, product, customer=None, **fields):
        return self.sign_up(customer, product, **fields)

    def coupon(self, kind, value, **fields):
        return self.post(
            "/coupons", {"code": f"OFF{next(self._serial)}", "type": kind, "value": value, **fields}
        )["code"]

    def german(self, rate="0.19"):
        self.put("/tax-rates/DE", {"rate": rate})
        return self.customer(billing={"country": "DE"})

    def with_credit(self, amount, **fields):
        customer = self.customer()
        self.post(f"/customers/{customer['id']}/credits", {"amount": amount, "currency": "USD", **fields})
        return customer

    def tell(self, customer, quantity, **fields):
        event = {"event_name": "units", "quantity": quantity, "customer_id": customer["id"], **fields}
        return self.post("/events", {"events": [event]})


@pytest.fixture
def shop(open_shop):
    return open_shop(JuneShop, on="2027-06-01")
