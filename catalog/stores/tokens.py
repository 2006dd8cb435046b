"""Creating API tokens, replacing their secrets and revoking them. A secret is shown once, never stored."""

import hashlib
import secrets
from collections.abc import Collection
from enum import StrEnum

from django.db import transaction
from django.utils import timezone

from catalog.foundation.refusals import Forbidden, Invalid, WrongState
from catalog.stores.models import Store, Token


class Scope(StrEnum):
    COUPONS_READ = "COUPONS_READ"
    COUPONS_WRITE = "COUPONS_WRITE"
    CUSTOMERS_READ = "CUSTOMERS_READ"
    CUSTOMERS_WRITE = "CUSTOMERS_WRITE"
    METERS_READ = "METERS_READ"
    METERS_WRITE = "METERS_WRITE"
    ORDERS_READ = "ORDERS_READ"
    ORDERS_WRITE = "ORDERS_WRITE"
    PRODUCTS_READ = "PRODUCTS_READ"
    PRODUCTS_WRITE = "PRODUCTS_WRITE"
    REFUNDS_READ = "REFUNDS_READ"
    REFUNDS_WRITE = "REFUNDS_WRITE"
    STORE_READ = "STORE_READ"
    STORE_WRITE = "STORE_WRITE"
    SUBSCRIPTIONS_READ = "SUBSCRIPTIONS_READ"
    SUBSCRIPTIONS_WRITE = "SUBSCRIPTIONS_WRITE"
    USAGE_READ = "USAGE_READ"
    USAGE_WRITE = "USAGE_WRITE"
    WEBHOOKS_READ = "WEBHOOKS_READ"
    WEBHOOKS_WRITE = "WEBHOOKS_WRITE"


def digest(secret: str) -> str:
    return hashlib.sha256(secret.encode()).hexdigest()


def _save_with_new_secret(token: Token) -> str:
    """Generates a secret, saves the token with that secret's digest, and returns the secret."""
    secret = f"sk_{'sandbox' if token.store.sandbox else 'live'}_{secrets.token_hex(24)}"
    if token.mode == Token.Mode.HMAC:
        token.signing_key = digest(secret)
    else:
        token.secret_hash = digest(secret)
    token.save()
    return secret


def _check_granter_has(scopes: Collection[str], granter_scopes: Collection[str]) -> None:
    """Keeps a token from creating, rolling or revoking a token that has scopes which it lacks itself."""
    if missing := sorted(set(scopes) - set(granter_scopes)):
        raise Forbidden(f"a token cannot act on scopes that it lacks: {', '.join(missing)}")


def create_token(
    store: Store,
    name: str,
    scopes: Collection[str],
    mode: str = Token.Mode.BEARER,
    *,
    granter_scopes: Collection[str] = tuple(Scope),
) -> tuple[Token, str]:
    """Creates a token, and returns it with its secret.

    `granter_scopes` are the scopes of whoever asks. The new token cannot have any others.
    """
    if not scopes:
        raise Invalid("must name at least one scope", "scopes")
    _check_granter_has(scopes, granter_scopes)
    token = Token(store=store, name=name, scopes=sorted({str(scope) for scope in scopes}), mode=mode)
    return token, _save_with_new_secret(token)


@transaction.atomic
def roll_secret(token: Token, *, granter_scopes: Collection[str] = tuple(Scope)) -> str:
    """Gives a token a new secret, and returns that secret. The old secret stops working at once."""
    token.refresh_from_db(from_queryset=Token.objects.select_for_update())
    _check_granter_has(token.scopes, granter_scopes)
    if token.revoked_at:
        raise WrongState("this token has been revoked")
    return _save_with_new_secret(token)


def revoke_token(token: Token, *, granter_scopes: Collection[str] = tuple(Scope)) -> None:
    _check_granter_has(token.scopes, granter_scopes)
    Token.objects.filter(pk=token.pk, revoked_at=None).update(revoked_at=timezone.now())
