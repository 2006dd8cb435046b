"""Which stores an admin user may see and change. Roles decide, not Django's per-model permissions."""

from django.contrib.auth.models import User
from django.db.models import QuerySet
from django.http import HttpRequest

from catalog.stores.audit import record_change
from catalog.stores.models import Operator, Store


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


def chosen_store(request: HttpRequest) -> Store | None:
    """The one named by `?store=`, which is then kept for the session."""
    stores = list(visible_stores(request))
    wanted = request.GET.get("store") or request.session.get("dashboard_store")
    store = next((store for store in stores if str(store.pk) == wanted), stores[0] if stores else None)
    if store and "store" in request.GET:
        request.session["dashboard_store"] = str(store.pk)
    return store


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
    request: HttpRequest, store_id: int, action: str, target: object, details: dict[str, object] | None = None
) -> None:
    name = getattr(target, "public_id", None) or str(target)
    record_change(store_id, f"operator {user_of(request).username}", action, name, details or {})
