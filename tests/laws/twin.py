"""One customer's history, in a store of its own: signup in June, an action on 3 July, and the bills after."""

import re
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property, partial

from django.db.models import Sum

from billing.invoicing.ledger import carried_balance, credit_balance
from billing.models import CreditNote, Invoice, InvoiceLine, Refund
from catalog.stores.models import Allowed
from tests.billing.pages.test_portal import signed_in
from tests.laws import exceptions
from tests.laws.deals import TAX_RATE
from tests.support.shop import Sub

MOMENT = "2027-07-03T00:00"
# When the twin reports, and how much. June adds up to 1100 and July to 1200, and tiers end at 1000.
USAGE = {
    "2027-06-12T00:00": 400,
    "2027-06-20T00:00": 700,
    "2027-07-02T06:00": 600,
    "2027-07-03T12:00": 350,
    "2027-07-20T00:00": 250,
}


class Refused(Exception):
    """The product did not allow an action."""


@dataclass(frozen=True)
class Cost:
    """Charges, paid or still owed, less refunds, less the credit that is left."""

    amount: int
    # Each line and credit note is rounded, so twins may differ by a minor unit for each.
    roundings: int

    def __add__(self, other):
        return Cost(self.amount + other.amount, self.roundings + other.roundings)

    def __sub__(self, other):
        return Cost(self.amount - other.amount, self.roundings + other.roundings)


def assert_same(cost, other):
    difference = cost - other
    assert abs(difference.amount) <= difference.roundings, f"{cost.amount} is not {other.amount}"


def assert_no_less(cost, other):
    difference = cost - other
    assert difference.amount >= -difference.roundings, f"{cost.amount} is less than {other.amount}"


class Twin(Sub):
    def __init__(self, shop, deal, state, way):
        self.deal, self.state, self.way = deal, state, way
        # The way that the store itself changes this subscription.
        self.api_way = "items" if way == "items" else "plan"
        self.now = f"{deal.start}T00:00"
        self.offer = shop.offer(deal, way)
        made = self._sign_up(shop)
        super().__init__(shop, made.id, made.customer_id, self.offer.product)
        self.script = self._script()

    def _sign_up(self, shop):
        deal = self.deal
        shop.patch("", {"portalAllows": Allowed.values, **self.state.store})
        if deal.taxed:
            shop.put("/tax-rates/DE", {"rate": TAX_RATE})
        customer = shop.customer(billing={"country": "DE"})
        fields = exceptions.SUBSCRIPTION_SETTINGS | self.state.subscription | deal.subscription
        if deal.coupon:
            fields["couponCode"] = shop.post("/coupons", {"code": "OFF", **deal.coupon})["code"]
        if self.way == "items":
            items = [{"priceId": price["id"]} for price in self.offer.prices]
            items[0]["quantity"] = deal.seats
            return shop.sign_up(customer, items=items, **fields)
        add_ons = [shop.price(self.offer.product, unitPrice=deal.add_on)] if deal.add_on else []
        return shop.sign_up(customer, self.offer.product, add_ons, quantity=deal.seats, **fields)

    def _script(self):
        """Returns what is going to happen, as times and steps."""
        deal, state = self.deal, self.state
        steps = [
            ("2027-06-20T00:00", partial(state.before_renewal, self)),
            ("2027-07-02T12:00", partial(state.after_renewal, self)),
            (state.ends, partial(state.leave, self)),
        ]
        if deal.reports:
            steps += [(at, partial(self._report_as_scripted, quantity)) for at, quantity in USAGE.items()]
        if deal.expiring_credit:
            grant = partial(self.grant, deal.expiring_credit, expiresAt="2027-07-02T00:00:00Z")
            steps.append(("2027-06-12T00:00", grant))
        if deal.negotiated:
            steps.append((self.now, partial(self.negotiate, unitPrice=1)))
            steps.append((MOMENT, partial(self.shop.patch, self.path, {"amount": 2500})))
        return sorted(steps, key=lambda step: step[0])

    def run_to(self, moment):
        """Follows the script up to the moment, and returns the twin."""
        moment = moment if "T" in moment else f"{moment}T00:00"
        while self.script and self.script[0][0] <= moment:
            at, step = self.script.pop(0)
            self._advance(at)
            step()
        self._advance(moment)
        return self

    def _advance(self, moment):
        if moment > self.now:
            self.shop.advance_to(f"{moment}:00Z")
            self.now = moment

    def cost(self, until=None):
        """Finishes the history, and returns what it has cost the customer."""
        self.run_to(until or self.deal.until)
        customer = self.row.customer
        invoices = Invoice.objects.filter(customer=customer)
        charged = sum(invoice.amount_paid + invoice.amount_outstanding for invoice in invoices)
        charged += sum(map(carried_balance, customer.subscriptions.all()))
        refunds = Refund.objects.filter(invoice__in=invoices, status="COMPLETED")
        refunded = refunds.aggregate(sum=Sum("amount", default=0))["sum"]
        credit = credit_balance(customer.pk, "USD", customer.store.now())
        roundings = sum(
            kind.objects.filter(invoice__in=invoices).count() for kind in (InvoiceLine, CreditNote)
        )
        return Cost(charged - refunded - credit, roundings)

    # Usage

    def event(self, quantity, **fields):
        metadata = {"user": f"user-{quantity}", "model": "large"}
        return {"event_name": "units", "quantity": quantity, "metadata": metadata, **fields}

    def use(self, quantity, **fields):
        """Reports an event, and raises `Refused` if it is rejected."""
        if rejected := self.send(self.event(quantity, **fields))["rejected"]:
            raise Refused(rejected[0]["reason"])

    def _report_as_scripted(self, quantity):
        if self.deal.reports:
            self.use(quantity)

    def stop_reporting(self):
        self.deal = self.deal.but(reports=False)

    # Actions

    def act(self, method, path, body=None):
        """Sends a request that the subscription's state may not allow, and raises `Refused` if it does not."""
        response = self.shop.send(method, path, body)
        assert response.status_code < 500, response.text
        if not response.ok:
            raise Refused(response.json()["error"])
        return response.json()["data"]

    def negotiate(self, **rate):
        self.act("PUT", f"{self.path}/rates/{self.offer.meter_id}", rate)

    def pay_transfers(self):
        for invoice in self.row.invoices.filter(status="OPEN"):
            self.shop.post(f"/invoices/{invoice.public_id}/mark-paid", {})

    def another_offer(self, **changes):
        return self.shop.offer(self.deal.but(**changes), self.way)

    def edit_items(self, *edits, how="IMMEDIATELY"):
        self.act("PATCH", f"{self.path}/items", {"items": list(edits), "prorationBehavior": how})

    def item_ids(self):
        return [item["id"] for item in self.read()["items"]]

    def set_seats(self, seats, way=None):
        way = way or self.way
        if way == "portal":
            self.choose_in_portal(self.read()["product"], seats)
        elif way == "items" or self.deal.add_on:
            self.edit_items({"id": self.item_ids()[0], "quantity": seats})
        else:
            self.act("POST", f"{self.path}/change", {"quantity": seats})

    def schedule_seats(self, seats):
        if self.way == "items" or self.deal.add_on:
            self.edit_items({"id": self.item_ids()[0], "quantity": seats}, how="AT_RENEWAL")
        else:
            self.act(
                "POST", f"{self.path}/change", {"quantity": seats, "proration_behavior": "END_OF_PERIOD"}
            )

    def move_to(self, offer, when="IMMEDIATELY"):
        """Changes plan, or swaps every item. In the portal, the product decides when."""
        if self.way == "portal":
            self.choose_in_portal(offer.product, self.read()["quantity"])
        elif self.way == "items":
            pairs = zip(self.item_ids(), offer.prices, strict=True)
            self.edit_items(*({"id": item, "priceId": price["id"]} for item, price in pairs))
        else:
            self.act(
                "POST", f"{self.path}/change", {"product_id": offer.product["id"], "proration_behavior": when}
            )

    # The portal

    @cached_property
    def _visitor(self):
        return signed_in(self)

    def _submit(self, page, **fields):
        response = self._visitor.submit(f"{self._visitor.home}{self.id}/{page}", fields, follow=False)
        assert response.status_code < 500, response.text
        return response

    def choose_in_portal(self, product, seats):
        choice = {"product": product["id"], "quantity": seats}
        shown = re.search(r'name="previewed" value="([^"]+)"', self._submit("plan", **choice).text)
        if not shown or not self._submit("plan", **choice, previewed=shown[1]).is_redirect:
            raise Refused("the portal did not allow the change")

    def set_own_cap(self, amount):
        if not self._submit("limits", spend_cap=Decimal(amount).scaleb(-2)).is_redirect:
            raise Refused("the portal did not allow the cap")
