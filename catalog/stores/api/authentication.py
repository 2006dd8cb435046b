"""Finds the token and the store behind a request, and caches bearer tokens for usage reports."""

import hashlib
import hmac
from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache

from django.db import OperationalError, connection
from django.http import HttpRequest

from catalog.foundation.database.encryption import decrypt
from catalog.foundation.database.prepared_sql import fetch
from catalog.stores.api.errors import Unauthenticated
from catalog.stores.models import Store, Token
from catalog.stores.tokens import digest

_STORE_COLUMNS = [field.attname for field in Store._meta.fields]
_FIND = f"""
    SELECT token.public_id, token.name, token.scopes, token.mode, token.signing_key,
           {", ".join(f"store.{column}" for column in _STORE_COLUMNS)}
    FROM stores_token token JOIN stores_store store ON store.id = token.store_id
    WHERE token.revoked_at IS NULL AND token.{{}} = %(key)s
"""
_BY_HASH, _BY_ID = _FIND.format("secret_hash"), _FIND.format("public_id")


@dataclass(frozen=True)
class Caller:
    """The token that made a request, and the store that the token belongs to."""

    token_id: str
    token_name: str
    scopes: list[str]
    store: Store


MAX_CACHED_TOKENS = 1000
# This process's token cache. It maps a secret's hash to (token id, token name, scopes, store pk, store id).
_remembered: dict[str, tuple[str, str, list[str], int, str]] = {}


def _credential(request: HttpRequest, key_header: str | None) -> str:
    """Returns the bearer credential, or else the value of the API's own key header, or else ""."""
    scheme, _, credential = request.META.get("HTTP_AUTHORIZATION", "").strip().partition(" ")
    if scheme.lower() != "bearer":
        credential = request.headers.get(key_header, "") if key_header else ""
    return str(credential.strip())


def _check_signature(request: HttpRequest, key: str, forms: Iterable[bytes]) -> None:
    """Refuses the request unless `X-Signature` is the HMAC-SHA256 of one of the body's `forms`."""
    given = request.headers.get("X-Signature", "").lower().encode()
    if len(given) != 64 or not any(
        hmac.compare_digest(hmac.new(key.encode(), body, hashlib.sha256).hexdigest().encode(), given)
        for body in forms
    ):
        raise Unauthenticated("X-Signature is not the body's HMAC-SHA256 under this token")


def authenticate(
    request: HttpRequest, body: bytes | Iterable[bytes], key_header: str | None = None
) -> Caller:
    """Looks the request's token up in the database, and checks the signature if it is an HMAC token.

    `body` is the body, or an iterable of the forms of it that may have been signed (as sent, and unpacked).
    The iterable is consumed only for an HMAC token. A valid bearer token is added to the token cache.
    """
    if not (credential := _credential(request, key_header)):
        raise Unauthenticated("send a token in the Authorization header, as: Bearer sk_…")

    by_id = credential.startswith("stk_") and credential.isprintable()
    query = (_BY_ID, {"key": credential}) if by_id else (_BY_HASH, {"key": digest(credential)})
    try:
        rows = fetch(*query)
    except OperationalError:
        # This is a request's first query, so it is the one to find that the database has restarted.
        connection.close()
        rows = fetch(*query)
    if not rows:
        drop_cached_tokens(query[1]["key"])
        raise Unauthenticated("the token is not valid")

    token_id, name, scopes, mode, signing_key, *store = rows[0]
    if by_id:
        if mode != Token.Mode.HMAC:
            raise Unauthenticated("the token is not valid")
        _check_signature(request, decrypt(signing_key), [body] if isinstance(body, bytes) else body)
    caller = Caller(token_id, name, scopes, Store.from_db("default", _STORE_COLUMNS, store))
    if not by_id:
        if len(_remembered) >= MAX_CACHED_TOKENS:
            _remembered.clear()
        _remembered[query[1]["key"]] = caller.token_id, name, scopes, caller.store.pk, caller.store.public_id
    return caller


def cached_caller(request: HttpRequest, key_header: str | None = None) -> tuple[Caller, str] | None:
    """Returns the cached caller for the request's token and the secret's hash, without a query.

    Returns None if the token is not cached. The token may have been revoked since it was cached, so the code
    that acts on the request must check the hash against the database.
    """
    secret_hash = digest(_credential(request, key_header))
    if (known := _remembered.get(secret_hash)) is None:
        return None
    return Caller(*known[:3], _store_with_ids_only(*known[3:])), secret_hash


@lru_cache(MAX_CACHED_TOKENS)
def _store_with_ids_only(pk: int, public_id: str) -> Store:
    """Returns a `Store` with only its ids loaded. They never change, so it is safe to cache."""
    return Store.from_db("default", ["id", "public_id"], [pk, public_id])


def drop_cached_tokens(*secret_hashes: str) -> None:
    """Drops tokens from this process's token cache."""
    for each in secret_hashes:
        _remembered.pop(each, None)
