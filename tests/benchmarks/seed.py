"""Fills a store through the release's own functions, and prints it. The release's Python runs this.

Arguments: the number of subscriptions, the base fee, and the meters' names.
"""

import json
import sys

import django

django.setup()

from billing.lifecycle import subscribe  # noqa: E402
from billing.saved_cards import save_card  # noqa: E402
from billing.signup import Signup  # noqa: E402
from catalog.stores.times import read_time  # noqa: E402
from django.db import transaction  # noqa: E402

from billing.gateways.sandbox import SandboxGateway  # noqa: E402
from catalog.meters import add_product_meter  # noqa: E402
from catalog.products import create_product  # noqa: E402
from catalog.stores.stores import create_store  # noqa: E402
from catalog.stores.tokens import Scope, create_token  # noqa: E402
from subscriptions.customers import create_customer  # noqa: E402
from subscriptions.offers import make_offer  # noqa: E402

count, base, *meters = sys.argv[1:]
store = create_store("Benchmark", sandbox=True, clock=read_time("2027-03-01"))
product = create_product(
    store, title="API", base_amount=int(base), interval="MONTHLY", pricing_model="USAGE_BASED"
)
for name in meters:
    add_product_meter(product, {"event_name": name}, {"unit_amount": 300, "unit_quantity": 1_000_000})
signup, card, made = Signup(make_offer(product)), SandboxGateway().describe_card("pm_card_ok"), []
for number in range(int(count)):
    with transaction.atomic():
        customer = create_customer(store, email=f"customer{number}@example.com")
        save_card(customer, card, store.now())
        made.append(subscribe(customer, signup, store.now()).public_id)
store.clock = read_time("2027-03-15T12:00:00Z")
store.save()
print(json.dumps([store.public_id, create_token(store, "Benchmark", tuple(Scope))[1], made]))
