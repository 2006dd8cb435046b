import secrets

import factory
from django.contrib.auth.models import User

from catalog.foundation.formats.times import read_time
from catalog.stores.models import Operator, Store, Token
from catalog.stores.operators import add_operator
from catalog.stores.stores import create_store
from catalog.stores.tokens import Scope, create_token
from tests.factories.base import ActionFactory

PASSWORD = "a long test password"
# Tests share a database and never clean up, so a sequence would not be unique enough for a login.
NEW_USERNAME = factory.LazyFunction(lambda: f"operator-{secrets.token_hex(4)}")


class StoreFactory(ActionFactory):
    class Meta:
        model = Store

    action = staticmethod(create_store)
    name = "Test Store"
    sandbox = True
    clock = factory.Maybe("sandbox", read_time("2027-03-01"), None)


class TokenFactory(ActionFactory):
    """The token has its `secret`, which the product shows once."""

    class Meta:
        model = Token

    store = factory.SubFactory(StoreFactory)
    name = "Tests"
    scopes = tuple(Scope)

    @staticmethod
    def action(**fields):
        token, token.secret = create_token(**fields)
        return token


class OperatorFactory(ActionFactory):
    class Meta:
        model = Operator

    action = staticmethod(add_operator)
    store = factory.SubFactory(StoreFactory)
    username = NEW_USERNAME
    password = PASSWORD
    role = Operator.Role.MANAGER


class SuperuserFactory(ActionFactory):
    class Meta:
        model = User

    action = staticmethod(User.objects.create_superuser)
    username = NEW_USERNAME
    password = PASSWORD
