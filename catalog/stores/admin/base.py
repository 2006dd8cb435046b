"""The base of every admin page: scoped to the operator's stores, and writing only through actions."""

from collections.abc import Callable, Iterable, Sequence
from functools import reduce
from typing import Any, ClassVar

from django.contrib import admin, messages
from django.core.exceptions import PermissionDenied
from django.db import models
from django.http import Http404, HttpRequest, HttpResponse, HttpResponseRedirect
from django.urls import URLPattern, path
from unfold.admin import ModelAdmin

from catalog.foundation.changes import watching
from catalog.foundation.names import name_of
from catalog.foundation.refusals import Refusal
from catalog.stores.admin.access import (
    audit,
    choose_store,
    chosen_store,
    managed_stores,
    manages,
    sees_any,
    visible_stores,
)
from catalog.stores.admin.acts import Act, confirm, page
from catalog.stores.admin.display import Panel, list_url, url_of
from catalog.stores.admin.forms import RowForm, as_typed, form_field
from catalog.stores.models import Store


class StoreFilter(admin.SimpleListFilter):
    """Keeps a list to the chosen store. It shows nothing itself: the picker is in every page's header."""

    title = "store"
    parameter_name = "store"
    template = "admin/no_filter.html"

    def lookups(self, request: HttpRequest, model_admin: Any) -> list[tuple[str, str]]:
        self.path = model_admin.store_path
        return [(str(store.pk), store.name) for store in filter(None, [chosen_store(request)])]

    def queryset(self, request: HttpRequest, queryset: models.QuerySet[Any]) -> models.QuerySet[Any]:
        return queryset.filter(**{self.path: chosen_store(request)})


class Unconfirmed(Exception):
    """A change has consequences that the operator must see before it is saved."""

    def __init__(self, form: RowForm, panels: Sequence[Panel]) -> None:
        self.form, self.panels = form, panels


class StoreAdmin(ModelAdmin):  # type: ignore[misc]
    """Read-only, unless a subclass defines `create`, `update` or `remove`."""

    store_path: ClassVar[str] = "store"
    form = RowForm
    actions = None
    ordering: Sequence[str] = ("-pk",)
    list_per_page = 50
    show_full_result_count = False
    show_facets = admin.ShowFacets.NEVER
    change_form_outer_before_template = "admin/panels/all.html"
    create: Any = None
    update: Any = None
    remove: Any = None

    def panels(self, request: HttpRequest, row: Any) -> Iterable[Panel]:
        return ()

    def acts(self, request: HttpRequest, row: Any) -> Iterable[Act]:
        """Those that the row's state allows."""
        return ()

    def links(self, request: HttpRequest, row: Any) -> Iterable[tuple[str, str]]:
        """Buttons that only lead somewhere: label and address."""
        return ()

    def consequences(self, row: Any, changes: dict[str, Any]) -> Sequence[Panel]:
        """Of an edit. If there are any, they are shown and confirmed first."""
        return ()

    # Who may see and change what

    def store_id_of(self, row: models.Model) -> int:
        if isinstance(row, Store):
            return row.pk
        *through, last = self.store_path.split("__")
        return int(getattr(reduce(getattr, through, row), f"{last}_id"))

    def get_queryset(self, request: HttpRequest) -> models.QuerySet[Any]:
        rows: models.QuerySet[Any] = super().get_queryset(request)
        return rows.filter(**{f"{self.store_path}__in": visible_stores(request)})

    def has_module_permission(self, request: HttpRequest) -> bool:
        return sees_any(request)

    def has_view_permission(self, request: HttpRequest, obj: Any = None) -> bool:
        return sees_any(request)

    def may_write(self, request: HttpRequest, row: Any = None) -> bool:
        if row:
            return manages(request, self.store_id_of(row))
        return (store := chosen_store(request)) is not None and manages(request, store.pk)

    def has_add_permission(self, request: HttpRequest) -> bool:
        return self.create is not None and self.may_write(request)

    def has_change_permission(self, request: HttpRequest, obj: Any = None) -> bool:
        return self.update is not None and self.may_write(request, obj)

    def has_delete_permission(self, request: HttpRequest, obj: Any = None) -> bool:
        return self.remove is not None and self.may_write(request, obj)

    def get_list_filter(self, request: HttpRequest) -> Sequence[Any]:
        return [*self.list_filter, StoreFilter] if self.model is not Store else self.list_filter

    def formfield_for_dbfield(
        self, db_field: models.Field[Any, Any], request: HttpRequest, **kwargs: Any
    ) -> Any:
        """Their choices are limited to the chosen store."""
        if isinstance(db_field, models.ForeignKey):
            store, related = chosen_store(request), db_field.related_model
            stores = managed_stores(request).filter(pk=store.pk if store else 0)
            kwargs |= (
                {"queryset": stores, "empty_label": None}
                if related is Store
                else {"queryset": self.choices_for(related).filter(store__in=stores)}
            )
        return form_field(db_field, **kwargs)

    def choices_for(self, model: Any) -> Any:
        return model.objects.all()

    # Adding, changing and deleting

    def changeform_view(
        self,
        request: HttpRequest,
        object_id: str | None = None,
        form_url: str = "",
        extra_context: Any = None,
    ) -> Any:
        context = {}
        if object_id:
            row = self.row(request, object_id)
            context = {"panels": list(self.panels(request, row)), "buttons": self.buttons(request, row)}
            if self.update is None:
                if request.method == "POST":
                    raise PermissionDenied
                return page(request, name_of(row), opts=self.opts, original=row, **context)
        try:
            return super().changeform_view(request, object_id, form_url, context)
        except Unconfirmed as asked:
            return self.ask_to_confirm(request, asked)
        except Refusal as refusal:
            # The transaction has rolled back. The same request now shows the form again, with the refusal.
            vars(request)["meterbook_refusal"] = refusal
            return super().changeform_view(request, object_id, form_url, context)

    def ask_to_confirm(self, request: HttpRequest, asked: Unconfirmed) -> HttpResponse:
        """The same request is sent again. How to make the change can still be chosen."""
        form, row = asked.form, asked.form.instance
        left_out = {"csrfmiddlewaretoken", *form.always_given}
        kept = [
            (name, value) for name, values in request.POST.lists() if name not in left_out for value in values
        ]
        context = {"kept": kept, "form": [form[name] for name in form.always_given], "panels": asked.panels}
        return page(
            request,
            "Confirm",
            "admin/confirm.html",
            opts=self.opts,
            original=row,
            back=url_of(row),
            **context,
        )

    def get_form(self, request: HttpRequest, obj: Any = None, change: bool = False, **kwargs: Any) -> Any:
        form = super().get_form(request, obj, change=change, **kwargs)
        form.refusal = vars(request).get("meterbook_refusal")
        form.store = chosen_store(request)
        return form

    def save_form(self, request: HttpRequest, form: RowForm, change: bool) -> models.Model:
        changes = {name: form.cleaned_data[name] for name in (*form.changed_data, *form.always_given)}
        if (
            change
            and "confirmed" not in request.POST
            and (panels := self.consequences(form.instance, changes))
        ):
            raise Unconfirmed(form, panels)
        with watching() as made:
            row: models.Model = (
                self.update(request, form.instance, changes)
                if change
                else self.create(request, dict(form.cleaned_data))
            )
        verb = "changed" if change else "added"
        audit(
            request,
            self.store_id_of(row),
            f"{verb} {self.opts.verbose_name}",
            row,
            as_typed(form, changes),
            made,
        )
        return row

    def save_model(self, *args: Any) -> None:
        """The action has saved it, and `save_form` has logged it."""

    save_related = log_addition = log_change = save_model

    def response_add(
        self, request: HttpRequest, obj: Any, post_url_continue: str | None = None
    ) -> HttpResponse:
        if once := vars(request).get("meterbook_show_once"):
            return page(
                request,
                str(obj),
                opts=self.opts,
                original=obj,
                panels=once,
                buttons=[("Done", url_of(obj), False)],
            )
        if "_addanother" not in request.POST:
            messages.success(request, f"The {self.opts.verbose_name} “{obj}” has been added.")
            return HttpResponseRedirect(self.after_adding(obj))
        response: HttpResponse = super().response_add(request, obj, post_url_continue)
        return response

    def response_change(self, request: HttpRequest, obj: Any) -> HttpResponse:
        messages.success(request, f"The {self.opts.verbose_name} “{obj}” has been changed.")
        return HttpResponseRedirect(url_of(obj))

    def after_adding(self, row: Any) -> str:
        return url_of(row)

    def show_once(self, request: HttpRequest, panels: Sequence[Panel]) -> None:
        """For a secret. It is in this one answer, and not in the session or a message's cookie."""
        vars(request)["meterbook_show_once"] = panels

    def delete_view(self, request: HttpRequest, object_id: str, extra_context: Any = None) -> HttpResponse:
        row = self.row(request, object_id)
        if not self.has_delete_permission(request, row):
            raise PermissionDenied
        act = Act(
            "delete", "Delete", lambda: self.explain_removal(row), lambda: self.remove(row), danger=True
        )
        return confirm(
            request,
            row,
            self.store_id_of(row),
            act,
            list_url(f"{self.opts.app_label}_{self.opts.model_name}"),
        )

    def explain_removal(self, row: Any) -> str:
        return f"The {self.opts.verbose_name} “{row}” is deleted for good."

    def history_view(self, request: HttpRequest, object_id: str, extra_context: Any = None) -> HttpResponse:
        row = self.row(request, object_id)
        return HttpResponseRedirect(list_url("stores_auditentry", q=getattr(row, "public_id", row)))

    # Acts

    def row(self, request: HttpRequest, object_id: str) -> Any:
        if (row := self.get_object(request, object_id)) is None:
            raise Http404
        choose_store(request, self.store_id_of(row))
        return row

    def buttons(self, request: HttpRequest, row: Any) -> list[tuple[str, str, bool]]:
        acts = self.acts(request, row) if self.may_write(request, row) else ()
        return [
            *((label, url, False) for label, url in self.links(request, row)),
            *((act.label, url_of(row, "act", act.name), act.danger) for act in acts),
        ]

    def extra_url(self, route: str, view: Callable[..., Any], name: str) -> URLPattern:
        pattern: URLPattern = path(
            route,
            self.admin_site.admin_view(view),
            name=f"{self.opts.app_label}_{self.opts.model_name}_{name}",
        )
        return pattern

    def get_urls(self) -> list[URLPattern]:
        return [self.extra_url("<object_id>/do/<name>/", self.act_view, "act"), *super().get_urls()]

    def act_view(self, request: HttpRequest, object_id: str, name: str) -> HttpResponse:
        row = self.row(request, object_id)
        if not self.may_write(request, row):
            raise PermissionDenied
        if (act := next((act for act in self.acts(request, row) if act.name == name), None)) is None:
            messages.error(request, "That is not possible in its present state.")
            return HttpResponseRedirect(url_of(row))
        return confirm(request, row, self.store_id_of(row), act, url_of(row))
