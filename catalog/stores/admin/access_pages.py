"""The admin pages that grant access: logins, each store's operators, and API tokens."""

from collections.abc import Iterator
from typing import Any

from django import forms
from django.contrib import admin
from django.contrib.auth.admin import UserAdmin as DjangoUserAdmin
from django.contrib.auth.models import Group, User
from django.http import HttpRequest
from unfold import forms as themed
from unfold.admin import ModelAdmin

from catalog.stores.admin.access import is_superuser
from catalog.stores.admin.actions import AdminAction
from catalog.stores.admin.base import StoreAdmin
from catalog.stores.admin.display import (
    Facts,
    Notice,
    Panel,
    badge,
    code,
    column,
    format_time,
    time_column,
    yes_no_column,
)
from catalog.stores.admin.forms import RowForm
from catalog.stores.models import Operator, Token
from catalog.stores.operators import add_operator, remove_operator, set_role
from catalog.stores.tokens import Scope, create_token, revoke_token, roll_secret

admin.site.unregister([Group, User])


@admin.register(User)
class UserAdmin(DjangoUserAdmin[User], ModelAdmin):  # type: ignore[misc]
    """Django's own page for logins, which only superusers may open."""

    form = themed.UserChangeForm
    add_form = themed.UserCreationForm
    change_password_form = themed.AdminPasswordChangeForm
    fieldsets = [
        (None, {"fields": ["username", "password", "email", "is_active", "is_staff", "is_superuser"]})
    ]
    list_display = [
        "username",
        "email",
        yes_no_column("Active", "is_active"),
        yes_no_column("Superuser", "is_superuser"),
    ]
    actions = None
    list_filter = ["is_superuser", "is_active"]

    def has_view_permission(self, request: HttpRequest, obj: Any = None) -> bool:
        return is_superuser(request)

    has_module_permission = has_add_permission = has_change_permission = has_delete_permission = (
        has_view_permission
    )


class OperatorForm(RowForm):
    email = forms.EmailField(
        max_length=150, required=False, help_text="They get a link to choose a password."
    )
    username = forms.CharField(max_length=150, required=False)
    password = forms.CharField(
        required=False,
        strip=False,
        widget=forms.PasswordInput({"autocomplete": "new-password"}),
        help_text="Only for someone who has no login yet. They can change it once they are in.",
    )


class OperatorAdmin(StoreAdmin):
    """The page for a store's operators, each of whom is a login with a role in that store.

    This class is not registered. `billing` registers a subclass, which adds invitations by email.
    """

    form = OperatorForm
    list_display = [
        "user",
        "role",
        column("Two-factor", lambda row: "On" if hasattr(row.user, "second_factor") else "Off"),
    ]
    list_select_related = ["user__second_factor", "store"]
    search_fields = ["user__username"]

    def get_fields(self, request: HttpRequest, obj: Operator | None = None) -> list[str]:
        return ["role"] if obj else ["store", "username", "password", "role"]

    def create(self, request: HttpRequest, fields: dict[str, Any]) -> Operator:
        return add_operator(**fields)

    def update(self, request: HttpRequest, operator: Operator, changes: dict[str, Any]) -> Operator:
        return set_role(operator, changes.get("role", operator.role))

    def remove(self, operator: Operator) -> None:
        remove_operator(operator)

    def explain_removal(self, row: Operator) -> str:
        return f"{row.user} loses access to {row.store}."


class TokenForm(RowForm):
    scopes = forms.MultipleChoiceField(
        choices=[(scope.value, scope.value) for scope in Scope],
        widget=forms.CheckboxSelectMultiple,
        help_text="Software that only reports usage needs only USAGE_WRITE.",
    )


def _secret_panels(token: Token, secret: str) -> list[Panel]:
    """Returns the panels that show a new secret. This is the only time that it can be shown."""
    facts: dict[str, object] = {
        "Store id": code(token.store.public_id),
        "Token id": code(token.public_id),
        "Secret": code(secret),
    }
    return [
        Notice("Copy the secret now. It is not kept, so it cannot be shown again."),
        Facts(token.name, facts),
    ]


@admin.register(Token)
class TokenAdmin(StoreAdmin):
    form = TokenForm
    fields = ["store", "name", "mode", "scopes"]
    list_display = [
        "name",
        "mode",
        column("Scopes", lambda token: "All" if len(token.scopes) == len(Scope) else ", ".join(token.scopes)),
        column("Status", lambda token: badge("REVOKED" if token.revoked_at else "ACTIVE")),
        time_column("Created", "created_at"),
    ]
    list_select_related = ["store"]
    search_fields = ["name", "=public_id"]

    def create(self, request: HttpRequest, fields: dict[str, Any]) -> Token:
        token, secret = create_token(**fields)
        self.show_once(request, _secret_panels(token, secret))
        return token

    def panels(self, request: HttpRequest, row: Token) -> Iterator[Panel]:
        facts = {
            "Id": code(row.public_id),
            "Store": row.store,
            "Mode": row.get_mode_display(),
            "Scopes": ", ".join(row.scopes),
        }
        yield Facts(
            "Token",
            facts
            | {
                "Created": format_time(row.created_at),
                "Revoked": row.revoked_at and format_time(row.revoked_at),
            },
        )

    def row_actions(self, request: HttpRequest, row: Token) -> Iterator[AdminAction]:
        if not row.revoked_at:
            explanation = "Software that uses the present secret is refused from this moment."
            yield AdminAction(
                "roll", "Replace secret", lambda: explanation, lambda: _secret_panels(row, roll_secret(row))
            )
            yield AdminAction("revoke", "Revoke", lambda: explanation, lambda: revoke_token(row), danger=True)
