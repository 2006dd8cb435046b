"""Mail to operators about their logins. A link that sets a password works once, and for three days."""

from django.contrib.auth.models import User
from django.contrib.auth.tokens import default_token_generator
from django.db.models import Q
from django.utils.http import urlsafe_base64_encode

from billing.notices.links import absolute
from catalog.stores.models import Operator
from subscriptions.outbox import Button, mail_login


def password_url(user: User) -> str:
    return absolute(
        "set-password", urlsafe_base64_encode(b"%d" % user.pk), default_token_generator.make_token(user)
    )


def send_password_links(email: str) -> None:
    """A login's name serves where it is an address, and it has no other."""
    theirs = Q(email__iexact=email) | Q(email="", username__iexact=email)
    for user in User.objects.filter(theirs, is_active=True, is_staff=True)[:5]:
        paragraphs = [
            f"Someone asked to set a new password for the login {user.username}.",
            "The link works once, and for three days. If it was not you, do nothing.",
        ]
        button = Button("Set a new password", password_url(user))
        mail_login(user.email or user.username, "Set a new password for Meterbook", paragraphs, button)


def send_invitation(operator: Operator, inviter: str) -> None:
    user, store = operator.user, operator.store
    words = f"{inviter} has made you an operator of {store} in Meterbook. Your username is {user.username}."
    button = (
        Button("Open the store", f"{absolute('admin:index')}?store={store.pk}")
        if user.has_usable_password()
        else Button("Choose a password", password_url(user))
    )
    mail_login(user.email, f"You are invited to {store}", [words], button)
