"""A small Stripe on loopback, for the real SDK to drive, with what its customers and the merchant's staff can do."""

import json
import re
import threading
import typing
from functools import cache
from urllib.parse import parse_qsl, urlsplit

import requests
import stripe
from stripe import params
from stripe.params import checkout

from tests.support.receivers import LoopbackServer
from tests.support.stripe_account import Account, Refused

SECRET_KEY, OTHER_ACCOUNTS_KEY, WEBHOOK_SECRET = "sk_test_fake", "sk_test_other", "whsec_fake"
ROUTES = [
    ("POST /v1/customers", "create_customer", params.CustomerCreateParams),
    ("GET /v1/customers/ID", "retrieve", params.CustomerRetrieveParams),
    ("GET /v1/account", "retrieve_account", params.AccountRetrieveCurrentParams),
    ("GET /v1/payment_methods/ID", "retrieve", params.PaymentMethodRetrieveParams),
    ("GET /v1/payment_intents", "list_intents", params.PaymentIntentListParams),
    ("POST /v1/payment_intents", "create_intent", params.PaymentIntentCreateParams),
    ("GET /v1/payment_intents/ID", "retrieve", params.PaymentIntentRetrieveParams),
    ("POST /v1/payment_intents/ID/confirm", "confirm", params.PaymentIntentConfirmParams),
    ("POST /v1/payment_intents/ID/cancel", "cancel", params.PaymentIntentCancelParams),
    ("POST /v1/checkout/sessions", "create_session", checkout.SessionCreateParams),
    ("GET /v1/checkout/sessions/ID", "retrieve", checkout.SessionRetrieveParams),
    ("POST /v1/checkout/sessions/ID/expire", "expire", checkout.SessionExpireParams),
    ("GET /v1/refunds", "list_refunds", params.RefundListParams),
    ("POST /v1/refunds", "create_refund", params.RefundCreateParams),
    ("GET /v1/disputes", "list_disputes", params.DisputeListParams),
    ("GET /v1/disputes/ID", "retrieve", params.DisputeRetrieveParams),
]


@cache
def _parameters_of(kind):
    return typing.get_type_hints(kind, localns=vars(typing) | {"StripeContext": stripe.StripeContext})


def sdk_has(kind, path):
    """Whether the SDK's own types have a parameter such as ["line_items", "0", "price_data", "currency"]."""
    if not path:
        return True
    if typing.get_origin(kind) is dict:
        return len(path) == 1
    if typing.get_origin(kind) is list:
        return path[0].isdigit() and sdk_has(typing.get_args(kind)[0], path[1:])
    if not hasattr(kind, "__total__"):
        return any(sdk_has(inner, path) for inner in typing.get_args(kind))
    hints = _parameters_of(kind)
    return path[0] in hints and sdk_has(hints[path[0]], path[1:])


class FakeStripe(LoopbackServer, Account):
    def __init__(self):
        LoopbackServer.__init__(self)
        Account.__init__(self)
        self.other_account, self.keys, self.calls, self.delivered = Account(), {}, [], 0
        # Each is used once, on the next call of that name: "drop", "500", "500 after", a status, or a `Refused`.
        self.faults = {}
        self.on_call = lambda name, moment: None
        self.lock = threading.RLock()

    # What customers and their banks do

    def add_card(self, behaviour="ok", customer=None):
        details = {"brand": "visa", "last4": "4242", "exp_month": 12, "exp_year": 2040}
        card = self.new(
            "payment_method",
            "pm",
            type="card",
            card=details,
            customer=customer or self.create_customer({})["id"],
        )
        self.behaviour[card["id"]] = behaviour
        return card["id"]

    def pay_page(self, url, behaviour="ok"):
        """The customer completes Stripe's page with a card that later behaves so. False if it has closed."""
        with self.lock:
            session = self.objects[url.rpartition("/")[2]]
            if session["status"] != "open":
                return False
            card = self.add_card(behaviour, session["customer"])
            if session["mode"] == "setup":
                session["setup_intent"] = self.new(
                    "setup_intent", "seti", status="succeeded", payment_method=card
                )["id"]
            else:
                intent = self.new("payment_intent", "pi", payment_method=card, **session["intent_fields"])
                intent["customer"] = session["customer"]
                self.succeed(intent)
                session |= {"payment_intent": intent["id"], "payment_status": "paid"}
            session["status"] = "complete"
            self.emit("checkout.session.completed", session)
            return True

    def finish_processing(self):
        for intent in self.all("payment_intent"):
            if intent["status"] == "processing":
                self.succeed(intent)

    @property
    def payments(self):
        return [each for each in self.all("payment_intent") if each["status"] == "succeeded"]

    def dispute(self, status, intent=None):
        intent = intent or self.payments[0]
        known = [each for each in self.all("dispute") if each["payment_intent"] == intent["id"]]
        facts = {"payment_intent": intent["id"], "amount": intent["amount"], "currency": intent["currency"]}
        dispute = known[0] if known else self.new("dispute", "dp", reason="fraudulent", **facts)
        dispute["status"] = status
        self.emit("charge.dispute.updated" if known else "charge.dispute.created", dispute)
        return dispute

    def end_refund(self, status, refund=None):
        """docs.stripe.com/refunds#failed-refunds: even one that has succeeded can fail."""
        refund = refund or self.all("refund")[-1]
        refund["status"] = status
        self.emit("refund.updated", refund)
        if status == "failed":
            refund["failure_reason"] = "expired_or_canceled_card"
            self.emit("refund.failed", refund)

    # What the merchant's staff do in the dashboard

    def refund(self, amount, intent=None, **more):
        return self.create_refund(
            {"payment_intent": (intent or self.payments[0])["id"], "amount": amount, **more}
        )

    def detach(self, card_id):
        self.objects[card_id]["customer"] = None
        self.emit("payment_method.detached", self.objects[card_id])

    def delete_customer(self, card_id):
        """docs.stripe.com/api/customers/delete: their cards go, and they can still be read."""
        customer = self.objects[self.objects[card_id]["customer"]]
        for card in self.all("payment_method"):
            if card["customer"] == customer["id"]:
                card["customer"] = None
        self.emit("customer.deleted", customer)
        self.objects[customer["id"]] = {"id": customer["id"], "object": "customer", "deleted": True}

    # What Stripe does

    def expire_keys(self):
        self.keys.clear()

    def send_event(self, url, event, secret=WEBHOOK_SECRET, timestamp=None):
        body = json.dumps(event)
        signature = stripe.WebhookSignature.generate_signature_header(body, secret, timestamp=timestamp)
        return requests.post(url, body, headers={"Stripe-Signature": signature}, timeout=60).status_code

    def deliver(self, url):
        """Sends the events that are new, and returns the statuses that answered them."""
        new, self.delivered = self.events[self.delivered :], len(self.events)
        return {self.send_event(url, event) for event in new}

    # HTTP

    def execute(self, account, name, kind, given, ids, fault):
        try:
            if unknown := [key for key in given if not sdk_has(kind, re.findall(r"\w+", key))]:
                raise Refused(400, "parameter_unknown", param=unknown[0])
            if not set(ids) <= account.objects.keys():
                raise Refused(404, "resource_missing")
            if isinstance(fault, Refused):
                raise fault
            answer = (
                None
                if fault == "500"
                else getattr(account, name)(given, *(account.objects[each] for each in ids))
            )
            if fault in ("500", "500 after"):
                raise Refused(500, "internal", "api_error")
            return 200, json.loads(json.dumps(answer))
        except Refused as refused:
            return refused.answer

    def answer(self, request):
        url = urlsplit(request.path)
        given = dict(parse_qsl(url.query or request.body.decode()))
        matches = (
            (re.fullmatch(route.replace("ID", r"(\w+)"), f"{request.command} {url.path}"), *rest)
            for route, *rest in ROUTES
        )
        match, name, kind = next(each for each in matches if each[0])
        self.on_call(name, "before")
        with self.lock:
            self.calls.append(name)
            key, fault = request.headers.get("Idempotency-Key"), self.faults.pop(name, None)
            secret = request.headers["Authorization"].removeprefix("Bearer ")
            account = {SECRET_KEY: self, OTHER_ACCOUNTS_KEY: self.other_account}.get(secret)
            key = key and (secret, key)
            if account is None or isinstance(fault, int):
                words = f"Not carried out for the key {secret[:8]}****{secret[-4:]}."
                status, body = Refused(fault if account else 401, None, message=words).answer
            elif key in self.keys:
                first, stored = self.keys[key]
                status, body = (
                    stored if first == given else Refused(400, "key_reused", "idempotency_error").answer
                )
            else:
                status, body = self.execute(account, name, kind, given, match.groups(), fault)
                if key:
                    self.keys[key] = given, (status, body)
        self.on_call(name, "after")
        if fault != "drop":
            request.send_response(status)
            request.end_headers()
            request.wfile.write(json.dumps(body).encode())
