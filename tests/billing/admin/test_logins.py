import base64
import io
import re
import secrets
import time

import pytest
from django.core.management import call_command
from django.test import Client
from django_otp.oath import TOTP

from catalog.stores.models import SecondFactor
from subscriptions.models import Email
from tests.factories import PASSWORD
from tests.support.admin import Desk, make_operator

pytestmark = pytest.mark.ci

NEW_PASSWORD = "a rather long new password"


def code(key, steps_ahead=0):
    totp = TOTP(base64.b32decode(key))
    totp.time = time.time() + 30 * steps_ahead
    return f"{totp.token():06}"


def signed_in(username, password=PASSWORD):
    client = Client()
    assert client.post("/admin/login/", {"username": username, "password": password}).status_code == 302
    return client


def is_in(client):
    return client.get("/admin/billing/invoice/").status_code == 200


def with_app(user):
    """The app's key, and the recovery codes."""
    client = signed_in(user.username)
    key = client.get("/admin/two-factor/").context["key"]
    return key, client.post("/admin/two-factor/", {"code": code(key)}).context["codes"]


def gets_in(user, typed):
    SecondFactor.objects.filter(user=user).update(throttling_failure_count=0)
    client = signed_in(user.username)
    assert not is_in(client)
    client.post("/admin/two-factor/code/", {"code": typed})
    return is_in(client)


def test_each_code_and_each_recovery_code_works_once(shop):
    key, recovery = with_app(user := make_operator(shop))
    tries = [code(key, 1)] * 2 + [code(key, 5), recovery[0].upper(), recovery[0]]
    assert [gets_in(user, each) for each in tries] == [True, False, False, True, False]


def test_guessing_is_slowed_down(shop):
    key, _ = with_app(user := make_operator(shop))
    SecondFactor.objects.filter(user=user).update(throttling_failure_count=9)
    client = signed_in(user.username)
    client.post("/admin/two-factor/code/", {"code": "wrong"})
    assert "too many wrong codes" in client.post("/admin/two-factor/code/", {"code": code(key, 1)}).text


def test_a_password_alone_cannot_replace_the_app(shop):
    key, _ = with_app(user := make_operator(shop))
    client = signed_in(user.username)
    for path in ("two-factor/", "password_change/", "search/", ""):
        assert client.post(f"/admin/{path}", {"code": code(key, 1)}).url.startswith("/admin/two-factor/code/")


def test_an_installation_can_require_it_and_a_command_resets_it(shop, settings):
    settings.REQUIRE_TWO_FACTOR, user = True, make_operator(shop)
    assert not is_in(signed_in(user.username))
    old_key, _ = with_app(user)
    call_command("reset-two-factor", user.username, stdout=io.StringIO())
    key, _ = with_app(user)
    assert [gets_in(user, code(each, 1)) for each in (old_key, key)] == [False, True]


def set_password(link):
    client = Client()
    page = client.get(link, follow=True)
    if not page.context["validlink"]:
        return False
    return client.post(
        page.redirect_chain[-1][0], {"new_password1": NEW_PASSWORD, "new_password2": NEW_PASSWORD}
    ).url


def link_to(email):
    return re.search(r"/admin/password/set/\S+", Email.objects.filter(to=email).latest("pk").text)[0]


@pytest.fixture
def email(settings):
    settings.SEND_EMAIL = True
    return f"{secrets.token_hex(6)}@example.com"


def test_an_invitation_and_a_forgotten_password(shop, email):
    Desk(shop).post("stores/operator/add/", store=shop.store.pk, email=email, role="VIEWER")
    assert [bool(set_password(link_to(email))) for _ in range(2)] == [True, False]
    assert is_in(signed_in(email, NEW_PASSWORD))

    for typed in (email.upper(), f"not-{email}"):
        assert (
            "a link is on its way"
            in Client().post("/admin/password/forgot/", {"email": typed}, follow=True).text
        )
    assert set_password(link_to(email))
    assert not Email.objects.filter(to=f"not-{email}").exists()
    assert not any("password/set" in each["text"] for each in shop.emails)


def test_inviting_someone_who_has_a_login_gives_no_way_into_it(shop, open_shop, email, settings):
    Desk(shop).post("stores/operator/add/", store=shop.store.pk, email=email, role="MANAGER")
    settings.SEND_EMAIL, other = False, open_shop()
    page = Desk(other).post("stores/operator/add/", store=other.store.pk, email=email, role="VIEWER")
    assert "password/set" not in page
