"""Which stores an admin user may see and change. Roles decide, not Django's per-model permissions."""

from collections.abc import Sequence

from django.contrib.auth.models import User
from django.db.models import QuerySet
from django.http import HttpRequest

from catalog.foundation.changes import Change
from catalog.stores.audit import record_change
from catalog.stores.models import Operator, Store

CHOSEN_STORE_SESSION_KEY = "dashboard_store"


def user_of(request: HttpRequest) -> User:
    """Returns the request's user, who must be signed in."""
    assert isinstance(request.user, User)
    return request.user


def _roles(request: HttpRequest) -> dict[int, str]:
    """Returns the user's role in each store, by store id. The answer is cached on the request."""
    if "meterbook_roles" not in vars(request):
        roles = Operator.objects.filter(user_id=request.user.pk or 0).values_list("store_id", "role")
        vars(request)["meterbook_roles"] = dict(roles)
    known: dict[int, str] = vars(request)["meterbook_roles"]
    return known


def is_superuser(request: HttpRequest) -> bool:
    return request.user.is_superuser


def visible_stores(request: HttpRequest) -> QuerySet[Store]:
    """Returns the stores in which the user has a role. A superuser sees every store."""
    stores = Store.objects.order_by("pk")
    return stores if is_superuser(request) else stores.filter(pk__in=_roles(request))


def choose_store(request: HttpRequest, store_id: int) -> None:
    """Makes this the store that the admin shows, for this request and for the rest of the session.

    The caller must already have checked that the user may see the store.
    """
    vars(request).pop("meterbook_store", None)
    vars(request)["meterbook_wanted"] = str(store_id)
    if request.session.get(CHOSEN_STORE_SESSION_KEY) != str(store_id):
        request.session[CHOSEN_STORE_SESSION_KEY] = str(store_id)


def chosen_store(request: HttpRequest) -> Store | None:
    """Returns the store that every admin page shows, or None if the user can see no store.

    A request can name a store, in a form's `store` field or in `?store=`, and the session then remembers
    that choice. If the request names no store that the user may see, the session's store is used, and
    failing that the user's first store. The answer is cached on the request.
    """
    if "meterbook_store" not in vars(request):
        stores = visible_stores(request)
        requested_id = (
            vars(request).get("meterbook_wanted") or request.POST.get("store") or request.GET.get("store", "")
        )
        found = None
        for store_id in (requested_id, request.session.get(CHOSEN_STORE_SESSION_KEY, "")):
            if found is None and store_id.isdecimal() and len(store_id) < 10:
                found = stores.filter(pk=store_id).first()
        if found is None:
            found = stores.first()
        if found and requested_id:
            choose_store(request, found.pk)
        vars(request)["meterbook_store"] = found
    store: Store | None = vars(request)["meterbook_store"]
    return store


def store_picker_context(request: HttpRequest) -> dict[str, object]:
    """Returns the template context for the store picker, which is in the header of every admin page."""
    if not request.user.is_staff:
        return {}
    return {"picked": chosen_store(request), "pickable": visible_stores(request).only("name", "sandbox")}


def managed_stores(request: HttpRequest) -> QuerySet[Store]:
    """Returns the stores that the user may change. A superuser may change every store."""
    managed = [store_id for store_id, role in _roles(request).items() if role == Operator.Role.MANAGER]
    return (
        visible_stores(request) if is_superuser(request) else visible_stores(request).filter(pk__in=managed)
    )


def sees_any_store(request: HttpRequest) -> bool:
    return is_superuser(request) or bool(_roles(request))


def is_manager(request: HttpRequest, store_id: int | None = None) -> bool:
    """Returns whether the user may change the given store or, if none is given, at least one store."""
    roles = _roles(request)
    if is_superuser(request):
        return True
    if store_id:
        return roles.get(store_id) == Operator.Role.MANAGER
    return Operator.Role.MANAGER in roles.values()


def write_audit_entry(
    request: HttpRequest,
    store_id: int,
    action: str,
    target: object,
    details: dict[str, object] | None = None,
    changes: Sequence[Change] = (),
) -> None:
    """Records in the store's audit log that the signed-in operator did `action` to `target`.

    `details` are the values that the operator entered. `changes` has each changed field, with its value
    before and after.
    """
    name = getattr(target, "public_id", None) or str(target)
    record_change(store_id, f"operator {user_of(request).username}", action, name, details or {}, changes)
