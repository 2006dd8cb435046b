"""Composes the emails to operators about their logins: invitations and password resets."""

from django.contrib.auth.models import User
from django.contrib.auth.tokens import default_token_generator
from django.db.models import Q
from django.utils.http import urlsafe_base64_encode

from billing.notices.links import absolute_url
from catalog.stores.models import Operator
from subscriptions.email_content import Button
from subscriptions.outbox import mail_login


def password_url(user: User) -> str:
    """Returns a link that sets the user's password. It works once, and for three days."""
    return absolute_url(
        "set-password", urlsafe_base64_encode(b"%d" % user.pk), default_token_generator.make_token(user)
    )


def send_password_links(email: str) -> None:
    """Sends a password link for each active login that has this email address, up to five logins.

    A login with no email address matches if its username is that address.
    """
    has_address = Q(email__iexact=email) | Q(email="", username__iexact=email)
    for user in User.objects.filter(has_address, is_active=True, is_staff=True)[:5]:
        paragraphs = [
            f"Someone asked to set a new password for the login {user.username}.",
            "The link works once, and for three days. If it was not you, do nothing.",
        ]
        button = Button("Set a new password", password_url(user))
        mail_login(user.email or user.username, "Set a new password for Meterbook", paragraphs, button)


def send_invitation(operator: Operator, inviter: str) -> None:
    user, store = operator.user, operator.store
    words = f"{inviter} has made you an operator of {store} in Meterbook. Your username is {user.username}."
    if user.has_usable_password():
        button = Button("Open the store", f"{absolute_url('admin:index')}?store={store.pk}")
    else:
        button = Button("Choose a password", password_url(user))
    mail_login(user.email, f"You are invited to {store}", [words], button)
