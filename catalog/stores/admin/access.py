"""Which stores an admin user may see and change. Roles decide, not Django's per-model permissions."""

from collections.abc import Sequence

from django.contrib.auth.models import User
from django.db.models import QuerySet
from django.http import HttpRequest

from catalog.foundation.changes import Change
from catalog.stores.audit import record_change
from catalog.stores.models import Operator, Store

CHOSEN = "dashboard_store"


def user_of(request: HttpRequest) -> User:
    assert isinstance(request.user, User)
    return request.user


def _roles(request: HttpRequest) -> dict[int, str]:
    if "meterbook_roles" not in vars(request):
        roles = Operator.objects.filter(user_id=request.user.pk or 0).values_list("store_id", "role")
        vars(request)["meterbook_roles"] = dict(roles)
    known: dict[int, str] = vars(request)["meterbook_roles"]
    return known


def is_superuser(request: HttpRequest) -> bool:
    return request.user.is_superuser


def visible_stores(request: HttpRequest) -> QuerySet[Store]:
    stores = Store.objects.order_by("pk")
    return stores if is_superuser(request) else stores.filter(pk__in=_roles(request))


def choose_store(request: HttpRequest, store_id: int) -> None:
    """The caller has checked that they may see it."""
    vars(request).pop("meterbook_store", None)
    vars(request)["meterbook_wanted"] = str(store_id)
    if request.session.get(CHOSEN) != str(store_id):
        request.session[CHOSEN] = str(store_id)


def chosen_store(request: HttpRequest) -> Store | None:
    """The store that every page shows. A form's own `store` or `?store=` chooses one for the session."""
    if "meterbook_store" not in vars(request):
        stores = visible_stores(request)
        named = (
            vars(request).get("meterbook_wanted") or request.POST.get("store") or request.GET.get("store", "")
        )
        wanted = [
            text for text in (named, request.session.get(CHOSEN, "")) if text.isdecimal() and len(text) < 10
        ]
        found = next(filter(None, (stores.filter(pk=pk).first() for pk in wanted)), None) or stores.first()
        if found and named:
            choose_store(request, found.pk)
        vars(request)["meterbook_store"] = found
    store: Store | None = vars(request)["meterbook_store"]
    return store


def store_picker(request: HttpRequest) -> dict[str, object]:
    """The context of every admin page's header."""
    if not request.user.is_staff:
        return {}
    return {"picked": chosen_store(request), "pickable": visible_stores(request).only("name", "sandbox")}


def managed_stores(request: HttpRequest) -> QuerySet[Store]:
    managed = [store_id for store_id, role in _roles(request).items() if role == Operator.Role.MANAGER]
    return (
        visible_stores(request) if is_superuser(request) else visible_stores(request).filter(pk__in=managed)
    )


def sees_any(request: HttpRequest) -> bool:
    return is_superuser(request) or bool(_roles(request))


def manages(request: HttpRequest, store_id: int | None = None) -> bool:
    """That store, or any if none is named."""
    roles = _roles(request)
    return is_superuser(request) or Operator.Role.MANAGER in (
        [roles.get(store_id)] if store_id else roles.values()
    )


def audit(
    request: HttpRequest,
    store_id: int,
    action: str,
    target: object,
    details: dict[str, object] | None = None,
    changes: Sequence[Change] = (),
) -> None:
    name = getattr(target, "public_id", None) or str(target)
    record_change(store_id, f"operator {user_of(request).username}", action, name, details or {}, changes)
