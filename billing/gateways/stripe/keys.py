import re

from billing.models import StripeAccount
from catalog.foundation.refusals import Invalid, WrongState
from catalog.stores.models import Store


def connect_stripe(store: Store, secret_key: str, webhook_secret: str) -> StripeAccount:
    if store.sandbox:
        raise WrongState(
            "a sandbox store has its own gateway; for Stripe's test mode, give a live store a test key"
        )
    if not re.fullmatch(r"[sr]k_(live|test)_\w+", secret_key, re.ASCII):
        raise Invalid("must start with sk_live_, sk_test_, rk_live_ or rk_test_", "secret_key")
    if webhook_secret and not re.fullmatch(r"whsec_[!-~]+", webhook_secret):
        raise Invalid("must start with whsec_", "webhook_secret")
    keys = {"secret_key": secret_key, "webhook_secret": webhook_secret}
    return StripeAccount.objects.update_or_create(store=store, defaults=keys)[0]
