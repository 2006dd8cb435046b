import csv
import io

import pytest

from tests.scenarios.together.conftest import JuneShop

FRENCH_VAT = "FR11123456782"


class GermanShop(JuneShop):
    def buyer(self, country="DE", **fields):
        return self.customer(billing={"country": country}, company="Example Buyer", **fields)

    def file(self, path, **query):
        response = self.send("GET", path, **query)
        assert response.ok, response.text
        return response.content

    def export(self, name, **query):
        return list(csv.DictReader(io.StringIO(self.file(f"/exports/{name}", **query).decode())))

    def report(self, name, *columns, **query):
        return [
            tuple(item[each] for each in columns) for item in self.get(f"/reports/{name}", **query)["items"]
        ]


@pytest.fixture
def shop(open_shop):
    shop = open_shop(GermanShop)
    seller = {"country": "DE", "taxId": "DE123456788", "address": "1 Beispielweg\n10115 Berlin"}
    shop.patch("", seller | {"reverseCharge": True})
    for country, rate in (("DE", "0.19"), ("FR", "0.2"), ("GB", "0.2"), ("GR", "0.24"), ("JP", "0.1")):
        shop.put(f"/tax-rates/{country}", {"rate": rate})
    return shop
