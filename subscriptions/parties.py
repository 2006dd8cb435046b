"""The seller's and the buyer's details, as an invoice prints them."""

from msgspec import Struct


class Address(Struct, frozen=True, omit_defaults=True):
    line1: str = ""
    line2: str = ""
    line3: str = ""
    city: str = ""
    region: str = ""
    postal_code: str = ""
    country: str = ""

    def lines(self) -> list[str]:
        town = " ".join(part for part in (self.city, self.region, self.postal_code) if part)
        return [line for line in (self.line1, self.line2, self.line3, town, self.country) if line]


class Buyer(Struct, frozen=True):
    name: str
    email: str
    address: Address = Address()
    tax_id: str = ""


class Seller(Struct, frozen=True):
    name: str
    email: str
    address: str
    tax_id: str
    country: str = ""
