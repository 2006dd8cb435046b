from typing import Annotated, Literal

from catalog.stores.api.endpoints import endpoint
from catalog.stores.api.store_api import Deleted, Page, PageQuery, StoreApiView, paginate
from catalog.stores.api.types import CamelAnswer, CamelBody, Timestamp, stamp, text
from catalog.stores.models import Token
from catalog.stores.tokens import Scope, create_token, revoke_token, roll_secret


class NewToken(CamelBody):
    name: Annotated[str, text(128, 1)]
    scopes: list[Scope]
    mode: Literal["BEARER", "HMAC"] = "BEARER"


class TokenSecret(CamelAnswer):
    id: str
    secret: str


class TokenAnswer(CamelAnswer):
    id: str
    name: str
    scopes: list[str]
    mode: str
    created_at: Timestamp
    revoked_at: Timestamp | None


def present_token(token: Token) -> TokenAnswer:
    return TokenAnswer(
        id=token.public_id,
        name=token.name,
        scopes=token.scopes,
        mode=token.mode,
        created_at=stamp(token.created_at),
        revoked_at=stamp(token.revoked_at),
    )


class Tokens(StoreApiView):
    @endpoint(Scope.STORE_READ)
    def get(self, query: PageQuery) -> Page[TokenAnswer]:
        """List tokens"""
        return paginate(self.store.tokens.all(), query, present_token)

    @endpoint(Scope.STORE_WRITE, status=201)
    def post(self, body: NewToken) -> TokenSecret:
        """Create a token

        The secret is shown only here. No token grants a scope that it lacks.
        """
        token, secret = create_token(
            self.store, body.name, body.scopes, body.mode, granter_scopes=self.caller.scopes
        )
        self.used_scopes = token.scopes
        return TokenSecret(id=token.public_id, secret=secret)


class TokenDetail(StoreApiView):
    @endpoint(Scope.STORE_WRITE)
    def delete(self, token_id: str) -> Deleted:
        """Revoke a token"""
        revoke_token(self.find(Token.objects, token_id), granter_scopes=self.caller.scopes)
        return Deleted()


class RollSecret(StoreApiView):
    @endpoint(Scope.STORE_WRITE)
    def post(self, token_id: str) -> TokenSecret:
        """Replace a token's secret"""
        token = self.find(Token.objects, token_id)
        self.used_scopes = token.scopes
        return TokenSecret(id=token.public_id, secret=roll_secret(token, granter_scopes=self.caller.scopes))
