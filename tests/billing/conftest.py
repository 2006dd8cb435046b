import pytest

from tests.billing.gateways.rig import OPERATORS
from tests.support.fake_stripe import SECRET_KEY, WEBHOOK_SECRET, FakeStripe


@pytest.fixture
def stripe(settings):
    with FakeStripe() as fake:
        settings.STRIPE_API_BASE = fake.url
        yield fake


@pytest.fixture
def live(open_shop, stripe):
    """A live store that charges through the fake Stripe."""
    shop = open_shop(sandbox=False)
    shop.patch("", {"supportEmail": OPERATORS})
    shop.webhook_url = shop.put(
        "/gateways/stripe", {"secretKey": SECRET_KEY, "webhookSecret": WEBHOOK_SECRET}
    )["webhookUrl"]
    return shop
