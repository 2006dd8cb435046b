"""What a Stripe account holds, and how it answers, as Stripe's documents have it. `fake_stripe` serves it.

Parameters keep their form names, such as "metadata[key]". `charges` is its own record of money taken.
"""

import secrets
import time

# docs.stripe.com/declines/codes
DECLINES = {
    "declined": {
        "code": "card_declined",
        "decline_code": "insufficient_funds",
        "advice_code": "try_again_later",
    },
    "stolen": {"code": "card_declined", "decline_code": "stolen_card", "advice_code": "do_not_try_again"},
    "3ds": {"code": "authentication_required", "decline_code": "authentication_required"},
}
# docs.stripe.com/currencies
LAST_DIGITS_ZERO = {"bhd": 10, "jod": 10, "kwd": 10, "omr": 10, "tnd": 10, "isk": 100, "ugx": 100}
LARGEST = 99_999_999


class Refused(Exception):
    def __init__(self, status, code, kind="invalid_request_error", **more):
        error = {"type": kind, "message": f"Fake Stripe: {code}.", **({"code": code} if code else {}), **more}
        self.answer = status, {"error": error}


def under(prefix, given):
    return {key[len(prefix) + 1 : -1]: value for key, value in given.items() if key.startswith(f"{prefix}[")}


class Account:
    def __init__(self):
        self.objects, self.behaviour, self.charges, self.events = {}, {}, [], []
        self.minimum, self.charges_enabled, self.managed_payments = 50, True, False
        self.refunds_start = "succeeded"

    def new(self, kind, prefix, **fields):
        made = {"id": f"{prefix}_{secrets.token_hex(8)}", "object": kind, "livemode": False}
        self.objects[made["id"]] = made = made | {"created": int(time.time()), "metadata": {}, **fields}
        return made

    def all(self, kind):
        return [each for each in list(self.objects.values()) if each["object"] == kind]

    def emit(self, kind, subject):
        event = {"id": f"evt_{len(self.events)}", "object": "event", "type": kind, "livemode": False}
        self.events.append(event | {"data": {"object": dict(subject)}})

    def succeed(self, intent):
        charge = self.new("charge", "ch", status="succeeded", payment_intent=intent["id"])
        intent |= {"status": "succeeded", "amount_received": intent["amount"], "last_payment_error": None}
        intent["latest_charge"] = charge["id"]
        self.charges.append(intent["amount"])
        self.emit("payment_intent.succeeded", intent)

    def check_amount(self, amount, currency):
        if not self.charges_enabled:
            raise Refused(400, "testmode_charges_only")
        if amount < self.minimum:
            raise Refused(400, "amount_too_small")
        if amount > LARGEST:
            raise Refused(400, "amount_too_large")
        if amount % LAST_DIGITS_ZERO.get(currency, 1):
            raise Refused(400, "parameter_invalid_integer", param="amount")

    def check_customer(self, customer_id):
        if self.objects.get(customer_id, {"deleted": True}).get("deleted"):
            raise Refused(400, "resource_missing", param="customer")

    def check_card(self, card_id, customer_id):
        self.check_customer(customer_id)
        if card_id not in self.objects:
            raise Refused(400, "resource_missing", param="payment_method")
        if self.objects[card_id]["customer"] != customer_id:
            raise Refused(400, None, message="This PaymentMethod was detached, and may not be used again.")

    def refundable(self, intent):
        live = [each for each in self.all("refund") if each["status"] not in ("failed", "canceled")]
        return intent["amount_received"] - sum(
            r["amount"] for r in live if r["payment_intent"] == intent["id"]
        )

    # Its API

    def retrieve(self, given, found):
        name, _, inner = given.get("expand[0]", "").partition(".")
        if not found.get(name):
            return found
        expanded = self.objects[found[name]]
        return found | {name: expanded | ({inner: self.objects[expanded[inner]]} if inner else {})}

    def retrieve_account(self, given):
        return {"id": "acct_fake", "object": "account", "charges_enabled": self.charges_enabled}

    def page(self, kind, given):
        """docs.stripe.com/api/pagination: newest first, ten at a time unless more are asked for, and 100 at most."""
        rows = [each for each in self.all(kind)[::-1] if each["created"] >= int(given.get("created[gte]", 0))]
        if "payment_intent" in given:
            if given["payment_intent"] not in self.objects:
                raise Refused(400, "resource_missing", param="payment_intent")
            rows = [each for each in rows if each["payment_intent"] == given["payment_intent"]]
        if "starting_after" in given:
            rows = rows[[each["id"] for each in rows].index(given["starting_after"]) + 1 :]
        if (limit := int(given.get("limit", 10))) > 100:
            raise Refused(400, "parameter_invalid_integer", param="limit")
        return {"object": "list", "url": f"/v1/{kind}s", "data": rows[:limit], "has_more": len(rows) > limit}

    def list_intents(self, given):
        return self.page("payment_intent", given)

    def list_refunds(self, given):
        return self.page("refund", given)

    def list_disputes(self, given):
        return self.page("dispute", given)

    def create_customer(self, given):
        return self.new("customer", "cus")

    def create_intent(self, given):
        self.check_card(given["payment_method"], given["customer"])
        self.check_amount(int(given["amount"]), given["currency"])
        return self.new(
            "payment_intent",
            "pi",
            status="requires_confirmation",
            amount=int(given["amount"]),
            amount_received=0,
            last_payment_error=None,
            latest_charge=None,
            metadata=under("metadata", given),
            **{name: given[name] for name in ("currency", "customer", "payment_method")},
        )

    def confirm(self, given, intent):
        assert given["off_session"].lower() == "true"
        if intent["status"] not in ("requires_confirmation", "requires_payment_method"):
            raise Refused(400, "payment_intent_unexpected_state")
        self.check_card(intent["payment_method"], intent["customer"])
        self.check_amount(intent["amount"], intent["currency"])
        behaviour = self.behaviour[intent["payment_method"]]
        if decline := DECLINES.get(behaviour):
            words = "Your card was declined."
            outcome = {"type": "issuer_declined", "reason": decline["decline_code"]}
            charge = self.new(
                "charge", "ch", status="failed", failure_code=decline["code"], failure_message=words
            )
            charge["outcome"] = outcome | {"advice_code": decline.get("advice_code")}
            intent |= {"status": "requires_payment_method", "latest_charge": charge["id"]}
            intent["last_payment_error"] = decline | {"type": "card_error", "message": words}
            self.emit("payment_intent.payment_failed", intent)
            raise Refused(402, kind="card_error", payment_intent=intent, message=words, **decline)
        if behaviour == "processing":
            intent["status"] = "processing"
        else:
            self.succeed(intent)
        return intent

    def cancel(self, given, intent):
        """Any update clears `last_payment_error`."""
        if intent["status"] in ("succeeded", "processing", "canceled"):
            raise Refused(400, "payment_intent_unexpected_state")
        intent |= {"status": "canceled", "last_payment_error": None}
        return intent

    def create_session(self, given):
        paying, price = given["mode"] == "payment", "line_items[0][price_data]"
        assert "currency" in given or "allowed_payment_method_types[0]" in given
        assert not paying or given["payment_intent_data[setup_future_usage]"] == "off_session"
        # docs.stripe.com/payments/managed-payments/update-checkout
        if self.managed_payments and given.get("managed_payments[enabled]", "true").lower() != "false":
            raise Refused(400, None, message="Managed Payments does not support this session.")
        self.check_customer(given["customer"])
        fields = {name: given[name] for name in ("mode", "customer", "success_url")}
        if paying:
            amount = {"amount": int(given[f"{price}[unit_amount]"]), "currency": given[f"{price}[currency]"]}
            self.check_amount(**amount)
            fields["intent_fields"] = amount | {"metadata": under("payment_intent_data[metadata]", given)}
        session = self.new(
            "checkout.session", "cs", status="open", metadata=under("metadata", given), **fields
        )
        session |= {
            "payment_intent": None,
            "setup_intent": None,
            "url": f"https://checkout.example/pay/{session['id']}",
            "payment_status": "unpaid" if paying else "no_payment_required",
        }
        return session

    def expire(self, given, session):
        if session["status"] != "open":
            raise Refused(400, "checkout_session_not_open")
        session["status"] = "expired"
        return session

    def create_refund(self, given):
        """docs.stripe.com/refunds"""
        if (intent := self.objects.get(given["payment_intent"])) is None:
            raise Refused(400, "resource_missing", param="payment_intent")
        amount = int(given["amount"])
        if any(d["payment_intent"] == intent["id"] and d["status"] != "won" for d in self.all("dispute")):
            raise Refused(400, "charge_disputed")
        if amount > self.refundable(intent):
            raise Refused(400, "amount_too_large" if self.refundable(intent) else "charge_already_refunded")
        if amount % LAST_DIGITS_ZERO.get(intent["currency"], 1):
            raise Refused(400, "parameter_invalid_integer", param="amount")
        refund = self.new(
            "refund",
            "re",
            status=self.refunds_start,
            payment_intent=intent["id"],
            amount=amount,
            currency=intent["currency"],
            reason=given.get("reason"),
            metadata=under("metadata", given),
        )
        self.emit("refund.created", refund)
        self.emit("charge.refunded", self.objects[intent["latest_charge"]])
        return refund
