"""A small Stripe on loopback, for the real SDK to drive. `charges` is its own record of money taken."""

import json
import re
import secrets
import threading
import typing
from functools import cache
from urllib.parse import parse_qsl, urlsplit

import requests
import stripe
from stripe import params
from stripe.params import checkout

from tests.support.receivers import LoopbackServer

SECRET_KEY, WEBHOOK_SECRET = "sk_test_fake", "whsec_fake"
DECLINES = {
    "declined": {
        "code": "card_declined",
        "decline_code": "insufficient_funds",
        "advice_code": "try_again_later",
    },
    "stolen": {"code": "card_declined", "decline_code": "stolen_card", "advice_code": "do_not_try_again"},
    "3ds": {"code": "authentication_required", "decline_code": "authentication_required"},
}
ROUTES = [
    ("POST /v1/customers", "create_customer", params.CustomerCreateParams),
    ("GET /v1/payment_methods/ID", "retrieve", params.PaymentMethodRetrieveParams),
    ("GET /v1/payment_intents", "list_nothing", params.PaymentIntentListParams),
    ("POST /v1/payment_intents", "create_intent", params.PaymentIntentCreateParams),
    ("GET /v1/payment_intents/ID", "retrieve", params.PaymentIntentRetrieveParams),
    ("POST /v1/payment_intents/ID/confirm", "confirm", params.PaymentIntentConfirmParams),
    ("POST /v1/payment_intents/ID/cancel", "cancel", params.PaymentIntentCancelParams),
    ("POST /v1/checkout/sessions", "create_session", checkout.SessionCreateParams),
    ("GET /v1/checkout/sessions/ID", "retrieve", checkout.SessionRetrieveParams),
    ("POST /v1/checkout/sessions/ID/expire", "expire", checkout.SessionExpireParams),
    ("GET /v1/refunds", "list_refunds", params.RefundListParams),
    ("POST /v1/refunds", "create_refund", params.RefundCreateParams),
    ("GET /v1/disputes/ID", "retrieve", params.DisputeRetrieveParams),
]


class Refused(Exception):
    def __init__(self, status, code, kind="invalid_request_error", **more):
        self.answer = (
            status,
            {"error": {"type": kind, "code": code, "message": f"Fake Stripe: {code}.", **more}},
        )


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


class FakeStripe(LoopbackServer):
    def __init__(self):
        super().__init__()
        self.objects, self.keys, self.behaviour = {}, {}, {}
        self.charges, self.calls, self.events = [], [], []
        # Each is used once, on the next call of that name: "drop", "500", "500 after", 409, 429 or 401.
        self.faults = {}
        self.on_call = lambda name, moment: None
        self.minimum, self.lock = 50, threading.RLock()

    # What a test does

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
                self.succeed(intent)
                session |= {"payment_intent": intent["id"], "payment_status": "paid"}
            session["status"] = "complete"
            self.emit("checkout.session.completed", session)
            return True

    def finish_processing(self):
        for intent in self.all("payment_intent"):
            if intent["status"] == "processing":
                self.succeed(intent)

    def dispute(self, status):
        intent = next(each for each in self.all("payment_intent") if each["status"] == "succeeded")
        facts = {
            "payment_intent": intent["id"],
            "amount": intent["amount"],
            "currency": intent["currency"],
            "reason": "fraudulent",
        }
        dispute = next(iter(self.all("dispute")), None) or self.new("dispute", "dp", **facts)
        dispute["status"] = status
        self.emit("charge.dispute.updated", dispute)

    def expire_keys(self):
        self.keys.clear()

    def send_event(self, url, event, secret=WEBHOOK_SECRET, timestamp=None):
        body = json.dumps(event)
        signature = stripe.WebhookSignature.generate_signature_header(body, secret, timestamp=timestamp)
        return requests.post(url, body, headers={"Stripe-Signature": signature}, timeout=60).status_code

    # Its state

    def new(self, kind, prefix, **fields):
        made = {"id": f"{prefix}_{secrets.token_hex(8)}", "object": kind, "livemode": False, **fields}
        self.objects[made["id"]] = made
        return made

    def all(self, kind):
        return [each for each in list(self.objects.values()) if each["object"] == kind]

    def emit(self, kind, subject):
        event = {"id": f"evt_{len(self.events)}", "object": "event", "type": kind, "livemode": False}
        self.events.append(event | {"data": {"object": dict(subject)}})

    def succeed(self, intent):
        intent |= {"status": "succeeded", "amount_received": intent["amount"], "last_payment_error": None}
        self.charges.append(intent["amount"])
        self.emit("payment_intent.succeeded", intent)

    # Its API. Parameters keep their form names, such as "metadata[key]".

    def retrieve(self, given, found):
        if "expand[0]" not in given or not found.get(name := given["expand[0]"].split(".")[0]):
            return found
        intent = self.objects[found[name]]
        return found | {name: intent | {"payment_method": self.objects[intent["payment_method"]]}}

    def list_nothing(self, given):
        return {"object": "list", "data": [], "has_more": False}

    def create_customer(self, given):
        return self.new("customer", "cus")

    def create_intent(self, given):
        if int(given["amount"]) < self.minimum:
            raise Refused(400, "amount_too_small")
        if self.objects.get(given["payment_method"], {}).get("customer") != given["customer"]:
            raise Refused(400, "resource_missing")
        fields = {
            "amount": int(given["amount"]),
            "currency": given["currency"],
            "metadata": under("metadata", given),
        }
        return self.new(
            "payment_intent",
            "pi",
            status="requires_confirmation",
            payment_method=given["payment_method"],
            last_payment_error=None,
            **fields,
        )

    def confirm(self, given, intent):
        assert given["off_session"].lower() == "true"
        if intent["status"] not in ("requires_confirmation", "requires_payment_method"):
            raise Refused(400, "payment_intent_unexpected_state")
        behaviour = self.behaviour[intent["payment_method"]]
        if behaviour in DECLINES:
            intent |= {
                "status": "requires_payment_method",
                "last_payment_error": DECLINES[behaviour] | {"message": "Your card was declined."},
            }
            self.emit("payment_intent.payment_failed", intent)
            raise Refused(402, kind="card_error", payment_intent=intent, **DECLINES[behaviour])
        if behaviour == "processing":
            intent["status"] = "processing"
        else:
            self.succeed(intent)
        return intent

    def cancel(self, given, intent):
        if intent["status"] in ("succeeded", "processing", "canceled"):
            raise Refused(400, "payment_intent_unexpected_state")
        intent["status"] = "canceled"
        return intent

    def create_session(self, given):
        paying, price = given["mode"] == "payment", "line_items[0][price_data]"
        assert "currency" in given or "allowed_payment_method_types[0]" in given
        assert not paying or given["payment_intent_data[setup_future_usage]"] == "off_session"
        session = self.new(
            "checkout.session",
            "cs",
            status="open",
            payment_intent=None,
            setup_intent=None,
            metadata=under("metadata", given),
        )
        session |= {name: given[name] for name in ("mode", "customer", "success_url")}
        session |= {
            "url": f"{self.url}/pay/{session['id']}",
            "payment_status": "unpaid" if paying else "no_payment_required",
        }
        if paying:
            amount = {"amount": int(given[f"{price}[unit_amount]"]), "currency": given[f"{price}[currency]"]}
            session["intent_fields"] = amount | {"metadata": under("payment_intent_data[metadata]", given)}
        return session

    def expire(self, given, session):
        if session["status"] != "open":
            raise Refused(400, "checkout_session_not_open")
        session["status"] = "expired"
        return session

    def list_refunds(self, given):
        return self.list_nothing(given) | {
            "data": [r for r in self.all("refund") if r["payment_intent"] == given["payment_intent"]]
        }

    def create_refund(self, given):
        earlier = sum(refund["amount"] for refund in self.list_refunds(given)["data"])
        if earlier + int(given["amount"]) > self.objects[given["payment_intent"]]["amount"]:
            raise Refused(400, "amount_too_large")
        fields = {
            "payment_intent": given["payment_intent"],
            "amount": int(given["amount"]),
            "metadata": under("metadata", given),
        }
        return self.new("refund", "re", status="succeeded", **fields)

    # HTTP

    def execute(self, name, kind, given, ids, fault):
        try:
            if unknown := [key for key in given if not sdk_has(kind, re.findall(r"\w+", key))]:
                raise Refused(400, "parameter_unknown", param=unknown[0])
            if not set(ids) <= self.objects.keys():
                raise Refused(404, "resource_missing")
            answer = (
                None if fault == "500" else getattr(self, name)(given, *(self.objects[each] for each in ids))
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
            if request.headers["Authorization"] != f"Bearer {SECRET_KEY}" or isinstance(fault, int):
                status, body = Refused(fault or 401, "not_executed", "api_error").answer
            elif key in self.keys:
                first, stored = self.keys[key]
                status, body = (
                    stored if first == given else Refused(400, "key_reused", "idempotency_error").answer
                )
            else:
                status, body = self.execute(name, kind, given, match.groups(), fault)
                if key:
                    self.keys[key] = given, (status, body)
        self.on_call(name, "after")
        if fault != "drop":
            request.send_response(status)
            request.end_headers()
            request.wfile.write(json.dumps(body).encode())


def under(prefix, given):
    return {key[len(prefix) + 1 : -1]: value for key, value in given.items() if key.startswith(f"{prefix}[")}
