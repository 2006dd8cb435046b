"""Giving logins access to a store in the admin, changing their roles, and removing that access."""

from django.contrib.auth.models import User
from django.contrib.auth.password_validation import validate_password
from django.core.exceptions import ValidationError
from django.db import transaction

from catalog.foundation.changes import apply_changes, refuse_duplicate, validate
from catalog.foundation.refusals import Conflict, Invalid
from catalog.stores.models import Operator, Store


def _new_user(username: str, password: str) -> User:
    user = User(username=username, is_staff=True)
    user.set_password(password)
    validate(user)
    try:
        validate_password(password, user)
    except ValidationError as error:
        raise Invalid(f"is too weak: {' '.join(error.messages).rstrip('.')}", "password") from None
    user.save()
    return user


@transaction.atomic
def add_operator(store: Store, username: str, password: str, role: str) -> Operator:
    """Gives a login access to the store, and creates the login if the username is new.

    It never changes a password, so a password that is given for an existing login is refused.
    """
    user = User.objects.filter(username=username).first()
    if user and password:
        raise Conflict("is taken; leave the password empty to give that login access", "username")
    with refuse_duplicate("one_role_per_store", Conflict("is already an operator of this store", "username")):
        return Operator.objects.create(store=store, user=user or _new_user(username, password), role=role)


@transaction.atomic
def invite_operator(store: Store, email: str, role: str, *, by_mail: bool) -> tuple[Operator, bool]:
    """Gives the login with this email access to the store, or creates such a login without a password.

    Returns the operator, and whether the login is new. `by_mail` says that the invitation's link will be
    emailed. If it will not, nothing verifies that the address belongs to whoever follows the link. A new
    login then gets the address only as its username, and has no email.
    """
    user = User.objects.filter(email__iexact=email, is_active=True).order_by("pk").first()
    is_new = user is None
    if user is None:
        if User.objects.filter(username__iexact=email).exists():
            raise Conflict(
                "is the name of a login that does not have that address; add it by its username", "email"
            )
        user = User(username=email.lower(), email=email if by_mail else "", is_staff=True)
        user.set_unusable_password()
        validate(user)
        user.save()
    with refuse_duplicate("one_role_per_store", Conflict("is already an operator of this store", "email")):
        return Operator.objects.create(store=store, user=user, role=role), is_new


def set_role(operator: Operator, role: str) -> Operator:
    apply_changes(operator, {"role": role})
    operator.save(update_fields=["role"])
    return operator


def remove_operator(operator: Operator) -> None:
    operator.delete()
