"""Finds the row whose admin page shows a given public id."""

from collections import defaultdict
from collections.abc import Collection
from functools import cache, partial
from typing import Any

from django.apps import apps
from django.contrib import admin
from django.db import models
from django.http import HttpRequest

# A row with no admin page of its own is shown on its owner's page. The owner is the first of these foreign
# keys that the row's model has.
OWNER_FIELDS = ("subscription", "customer", "product")


@cache
def _models_by_prefix() -> dict[str, type[models.Model]]:
    """Returns the model for each public id prefix, such as "inv" for invoices."""
    return {
        field.default.args[0]: model
        for model in apps.get_models()
        for field in model._meta.fields
        if field.name == "public_id" and isinstance(field.default, partial)
    }


def _visible_rows(request: HttpRequest, model: Any) -> models.QuerySet[Any]:
    """Returns the rows of a model that its admin page lets this operator see."""
    model_admin = admin.site.get_model_admin(model)
    related = model_admin.list_select_related if isinstance(model_admin.list_select_related, list) else []
    return model_admin.get_queryset(request).select_related(*related)


def rows_by_public_id(request: HttpRequest, ids: Collection[str]) -> dict[str, models.Model]:
    """Returns the row to show for each public id, leaving out those that the operator may not see.

    The id of a row that has no admin page, such as a subscription's item, gives the row's owner instead.
    """
    ids_by_model: dict[Any, list[str]] = defaultdict(list)
    for public_id in ids:
        if model := _models_by_prefix().get(public_id.partition("_")[0]):
            ids_by_model[model].append(public_id)
    found: dict[str, models.Model] = {}
    for model, model_ids in ids_by_model.items():
        if admin.site.is_registered(model):
            rows = _visible_rows(request, model).filter(public_id__in=model_ids)
            found |= {row.public_id: row for row in rows}
        remaining = model.objects.filter(public_id__in=[each for each in model_ids if each not in found])
        owner_fields = (field for name in OWNER_FIELDS for field in model._meta.fields if field.name == name)
        if owner_field := next(owner_fields, None):
            owner_pks = dict(remaining.values_list("public_id", owner_field.name))
            owners = _visible_rows(request, owner_field.related_model).in_bulk(
                filter(None, owner_pks.values())
            )
            found |= {public_id: owners[pk] for public_id, pk in owner_pks.items() if pk in owners}
    return found
