"""The Store API's routes for API tokens."""

from typing import Annotated, Literal

from catalog.stores.api.endpoints import endpoint
from catalog.stores.api.store_api import Deleted, Page, PageQuery, StoreApiView, paginate
from catalog.stores.api.types import CamelAnswer, CamelBody, Timestamp, format_timestamp, text
from catalog.stores.models import Token
from catalog.stores.tokens import Scope, create_token, revoke_token, roll_secret


class NewToken(CamelBody):
    name: Annotated[str, text(128, 1)]
    """A label for the token. The audit log shows it beside each change that the token makes."""
    scopes: list[Scope]
    """What the token may do. The token that makes this request must have all of these scopes itself."""
    mode: Literal["BEARER", "HMAC"] = "BEARER"
    """How requests are authenticated. `BEARER` sends the secret. `HMAC` sends the token's id, and signs the
    body in `X-Signature`.
    """


class TokenSecret(CamelAnswer):
    id: str
    secret: str
    """The token's secret. Keep it, because it is never shown again."""


class TokenAnswer(CamelAnswer):
    id: str
    name: str
    scopes: list[str]
    """What the token may do."""
    mode: str
    """`BEARER` if requests send the secret, or `HMAC` if they are signed with it."""
    created_at: Timestamp
    revoked_at: Timestamp | None
    """When the token was revoked, or null while it is valid."""


def present_token(token: Token) -> TokenAnswer:
    return TokenAnswer(
        id=token.public_id,
        name=token.name,
        scopes=token.scopes,
        mode=token.mode,
        created_at=format_timestamp(token.created_at),
        revoked_at=format_timestamp(token.revoked_at),
    )


class Tokens(StoreApiView):
    @endpoint(Scope.STORE_READ)
    def get(self, query: PageQuery) -> Page[TokenAnswer]:
        """List tokens"""
        return paginate(self.store.tokens.all(), query, present_token)

    @endpoint(Scope.STORE_WRITE, status=201)
    def post(self, body: NewToken) -> TokenSecret:
        """Create a token

        The secret is shown only in this answer. A token cannot grant a scope that it lacks itself.
        """
        token, secret = create_token(
            self.store, body.name, body.scopes, body.mode, granter_scopes=self.caller.scopes
        )
        self.used_scopes = token.scopes
        return TokenSecret(id=token.public_id, secret=secret)


class TokenDetail(StoreApiView):
    @endpoint(Scope.STORE_WRITE)
    def delete(self, token_id: str) -> Deleted:
        """Revoke a token

        It stops working at once. A token cannot revoke one that has a scope that it lacks itself.
        """
        revoke_token(self.find(Token.objects, token_id), granter_scopes=self.caller.scopes)
        return Deleted()


class RollSecret(StoreApiView):
    @endpoint(Scope.STORE_WRITE)
    def post(self, token_id: str) -> TokenSecret:
        """Replace a token's secret

        The old secret stops working at once, and the new one is shown only in this answer.
        """
        token = self.find(Token.objects, token_id)
        self.used_scopes = token.scopes
        return TokenSecret(id=token.public_id, secret=roll_secret(token, granter_scopes=self.caller.scopes))
