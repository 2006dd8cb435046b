"""From a public id to the row whose page shows it."""

from collections import defaultdict
from collections.abc import Collection
from functools import cache, partial
from typing import Any

from django.apps import apps
from django.contrib import admin
from django.db import models
from django.http import HttpRequest

# Where a row with no page of its own is shown.
OWNERS = ("subscription", "customer", "product")


@cache
def _models_by_prefix() -> dict[str, type[models.Model]]:
    return {
        field.default.args[0]: model
        for model in apps.get_models()
        for field in model._meta.fields
        if field.name == "public_id" and isinstance(field.default, partial)
    }


def _shown_rows(request: HttpRequest, model: Any) -> models.QuerySet[Any]:
    page = admin.site.get_model_admin(model)
    related = page.list_select_related if isinstance(page.list_select_related, list) else []
    return page.get_queryset(request).select_related(*related)


def rows_with_ids(request: HttpRequest, ids: Collection[str]) -> dict[str, models.Model]:
    """Those that the operator may see."""
    wanted: dict[Any, list[str]] = defaultdict(list)
    for each in ids:
        if model := _models_by_prefix().get(each.partition("_")[0]):
            wanted[model].append(each)
    found: dict[str, models.Model] = {}
    for model, its in wanted.items():
        if admin.site.is_registered(model):
            found |= {row.public_id: row for row in _shown_rows(request, model).filter(public_id__in=its)}
        rest = model.objects.filter(public_id__in=[each for each in its if each not in found])
        if owner := next(
            (field for name in OWNERS for field in model._meta.fields if field.name == name), None
        ):
            owners = dict(rest.values_list("public_id", owner.name))
            shown = _shown_rows(request, owner.related_model).in_bulk(filter(None, owners.values()))
            found |= {each: shown[pk] for each, pk in owners.items() if pk in shown}
    return found
