import pytest
from django.conf import settings as django_settings
from django.core.management import call_command
from hypothesis import HealthCheck
from hypothesis import settings as hypothesis_settings

from billing.verify.stores import verify_store
from config.wsgi import application
from subscriptions.models import Email
from tests.support.receivers import MailServer, Receiver
from tests.support.shop import Shop
from tests.support.site import Site

hypothesis_settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)
hypothesis_settings.load_profile("seeded")


@pytest.fixture(scope="session")
def site(django_db_blocker):
    """The address of the product, served over HTTP from this process, on a migrated database."""
    with django_db_blocker.unblock():
        call_command("migrate", verbosity=0)
        server = Site(application)
        django_settings.PUBLIC_URL = f"http://127.0.0.1:{server.server_port}"
        django_settings.RATE_LIMIT_API = 5000
        django_settings.PASSWORD_HASHERS = ["django.contrib.auth.hashers.MD5PasswordHasher"]
        yield django_settings.PUBLIC_URL
        server.shutdown()


@pytest.fixture
def open_shop(site):
    """Opens stores. When the test ends, `verify` must find nothing wrong in any of them."""
    shops = []

    def open_one(kind=Shop, **options):
        shops.append(kind.open(site, **options))
        return shops[-1]

    yield open_one
    for shop in shops:
        shop.close()
        assert all(email.text for email in Email.objects.filter(store=shop.store).exclude(letter=None))
        if not shop.tampered_with:
            assert not (differences := list(verify_store(shop.store))), "\n".join(differences)


@pytest.fixture
def shop(open_shop):
    """A sandbox store whose clock stands at 1 March 2027."""
    return open_shop()


@pytest.fixture
def receiver(settings):
    settings.WEBHOOK_ALLOW_PRIVATE = True
    with Receiver() as running:
        yield running


@pytest.fixture
def mail_server(settings):
    with MailServer() as running:
        settings.EMAIL_BACKEND = "django.core.mail.backends.smtp.EmailBackend"
        settings.EMAIL_HOST, settings.EMAIL_PORT, settings.SEND_EMAIL = "127.0.0.1", running.port, True
        yield running
