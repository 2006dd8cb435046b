"""The admin page for operators, extended so that they can be invited by email."""

from typing import Any

from django.conf import settings
from django.contrib import admin, messages
from django.http import HttpRequest

from billing.notices.login_emails import password_url, send_invitation
from catalog.foundation.refusals import Invalid
from catalog.stores.admin.access import user_of
from catalog.stores.admin.access_pages import OperatorAdmin
from catalog.stores.admin.display import Facts, Notice, code
from catalog.stores.models import Operator
from catalog.stores.operators import invite_operator


@admin.register(Operator)
class InvitingOperatorAdmin(OperatorAdmin):
    def get_fieldsets(self, request: HttpRequest, obj: Operator | None = None) -> list[Any]:
        if obj:
            return [(None, {"fields": ["role"]})]
        return [
            ("Invite an operator", {"fields": ["store", "email", "role"]}),
            ("Or go by a username", {"fields": ["username", "password"], "classes": ["collapse"]}),
        ]

    def create(self, request: HttpRequest, fields: dict[str, Any]) -> Operator:
        """Adds an operator, either by email invitation or with a username and password.

        With no mail server, a new login's invitation link is shown once, to be passed on by hand.
        """
        email = fields.pop("email")
        if bool(email) == bool(fields["username"]):
            raise Invalid("is needed, or else a username, but not both", "email")
        if not email:
            return super().create(request, fields)
        operator, is_new_login = invite_operator(
            fields["store"], email, fields["role"], by_mail=settings.SEND_EMAIL
        )
        if settings.SEND_EMAIL:
            send_invitation(operator, user_of(request).username)
            messages.success(request, f"An invitation is on its way to {email}.")
        elif is_new_login:
            message = (
                "No mail server is set up, so pass this link on yourself. It works once, and for three days."
            )
            invitation = Facts(
                "Invitation", {"Username": operator.user, "Link": code(password_url(operator.user))}
            )
            self.show_once(request, [Notice(message), invitation])
        return operator
