"""The base class of the admin's model pages.

It limits each page to the stores that the operator may see. It never saves a model itself: every write goes
through the same business actions that the API calls.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import reduce
from typing import Any, ClassVar

from django.contrib import admin, messages
from django.core.exceptions import PermissionDenied
from django.db import models
from django.http import Http404, HttpRequest, HttpResponse, HttpResponseRedirect
from django.urls import URLPattern, path
from unfold.admin import ModelAdmin

from catalog.foundation.changes import collect_changes
from catalog.foundation.formats.display_names import display_name
from catalog.foundation.refusals import Refusal
from catalog.stores.admin.access import (
    choose_store,
    chosen_store,
    is_manager,
    managed_stores,
    sees_any_store,
    visible_stores,
    write_audit_entry,
)
from catalog.stores.admin.actions import AdminAction, confirm_and_run, render_admin_page
from catalog.stores.admin.display import Panel, list_url, url_of
from catalog.stores.admin.forms import RowForm, form_field, values_for_audit_log
from catalog.stores.models import Store


class StoreFilter(admin.SimpleListFilter):
    """Limits a list to the chosen store. It draws nothing, because the picker is in the page's header."""

    title = "store"
    parameter_name = "store"
    template = "admin/no_filter.html"

    def lookups(self, request: HttpRequest, model_admin: Any) -> list[tuple[str, str]]:
        self.path = model_admin.store_path
        store = chosen_store(request)
        return [(str(store.pk), store.name)] if store else []

    def queryset(self, request: HttpRequest, queryset: models.QuerySet[Any]) -> models.QuerySet[Any]:
        return queryset.filter(**{self.path: chosen_store(request)})


class ConfirmationRequired(Exception):
    """Raised to interrupt an edit whose consequences the operator must see before it is saved."""

    def __init__(self, form: RowForm, panels: Sequence[Panel]) -> None:
        self.form, self.panels = form, panels


class StoreAdmin(ModelAdmin):  # type: ignore[misc]
    """The admin page of a model whose rows belong to a store.

    A row's page shows `panels`, with buttons from `links` and `row_actions`. The page is read-only unless a
    subclass defines `create(request, fields)`, `update(request, row, changes)` or `remove(row)`. Each of
    those calls a business action, and the first two return the saved row.
    """

    # The ORM lookup that leads from this model to its store, such as "meter__store".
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
        """Returns the read-only panels at the top of a row's page."""
        return ()

    def row_actions(self, request: HttpRequest, row: Any) -> Iterable[AdminAction]:
        """Returns the admin actions that the row's current state allows."""
        return ()

    def links(self, request: HttpRequest, row: Any) -> Iterable[tuple[str, str]]:
        """Returns a label and a URL for each button that only leads to another page."""
        return ()

    def consequences(self, row: Any, changes: dict[str, Any]) -> Sequence[Panel]:
        """Returns panels that describe what an edit would do.

        If there are any, the operator must confirm them before the edit is saved.
        """
        return ()

    # Permissions

    def store_id_of(self, row: models.Model) -> int:
        if isinstance(row, Store):
            return row.pk
        *through, last = self.store_path.split("__")
        return int(getattr(reduce(getattr, through, row), f"{last}_id"))

    def get_queryset(self, request: HttpRequest) -> models.QuerySet[Any]:
        rows: models.QuerySet[Any] = super().get_queryset(request)
        return rows.filter(**{f"{self.store_path}__in": visible_stores(request)})

    def has_module_permission(self, request: HttpRequest) -> bool:
        return sees_any_store(request)

    def has_view_permission(self, request: HttpRequest, obj: Any = None) -> bool:
        return sees_any_store(request)

    def may_write(self, request: HttpRequest, row: Any = None) -> bool:
        """Returns whether the user manages the row's store or, with no row, the chosen store."""
        if row:
            return is_manager(request, self.store_id_of(row))
        return (store := chosen_store(request)) is not None and is_manager(request, store.pk)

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
        """Builds a form field. A foreign key offers only rows of the chosen store, if the user manages it."""
        if isinstance(db_field, models.ForeignKey):
            store, related = chosen_store(request), db_field.related_model
            stores = managed_stores(request).filter(pk=store.pk if store else 0)
            if related is Store:
                kwargs["queryset"] = stores
                kwargs["empty_label"] = None
            else:
                kwargs["queryset"] = self.foreign_key_choices(related).filter(store__in=stores)
        return form_field(db_field, **kwargs)

    def foreign_key_choices(self, model: Any) -> Any:
        """Returns the rows that a foreign key to `model` offers, before they are limited to the store."""
        return model.objects.all()

    # Adding, changing and deleting

    def changeform_view(
        self,
        request: HttpRequest,
        object_id: str | None = None,
        form_url: str = "",
        extra_context: Any = None,
    ) -> Any:
        """Serves the add page or a row's page. A model with no `update` shows panels and no form."""
        context = {}
        if object_id:
            row = self.get_row_or_404(request, object_id)
            context = {"panels": list(self.panels(request, row)), "buttons": self.buttons(request, row)}
            if self.update is None:
                if request.method == "POST":
                    raise PermissionDenied
                return render_admin_page(request, display_name(row), opts=self.opts, original=row, **context)
        try:
            return super().changeform_view(request, object_id, form_url, context)
        except ConfirmationRequired as unconfirmed:
            return self.ask_to_confirm(request, unconfirmed)
        except Refusal as refusal:
            # The business action refused, and Django has rolled the transaction back. Handle the request a
            # second time: `get_form` now hands the refusal to the form, which shows it as an error.
            vars(request)["meterbook_refusal"] = refusal
            return super().changeform_view(request, object_id, form_url, context)

    def ask_to_confirm(self, request: HttpRequest, asked: ConfirmationRequired) -> HttpResponse:
        """Shows an edit's consequences, with a form that submits the same edit again as confirmed.

        The edited values travel as hidden inputs. The form's `always_given` fields stay visible, so the
        operator can still choose how the change is made, such as when new rates take effect.
        """
        form, row = asked.form, asked.form.instance
        not_hidden = {"csrfmiddlewaretoken", *form.always_given}
        hidden_values = [
            (name, value)
            for name, values in request.POST.lists()
            if name not in not_hidden
            for value in values
        ]
        context = {
            "kept": hidden_values,
            "form": [form[name] for name in form.always_given],
            "panels": asked.panels,
        }
        return render_admin_page(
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
        """Saves a valid form through `create` or `update`, and records that in the audit log."""
        changes = {name: form.cleaned_data[name] for name in (*form.changed_data, *form.always_given)}
        if change and "confirmed" not in request.POST:
            panels = self.consequences(form.instance, changes)
            if panels:
                raise ConfirmationRequired(form, panels)
        with collect_changes() as applied_changes:
            if change:
                row: models.Model = self.update(request, form.instance, changes)
            else:
                row = self.create(request, dict(form.cleaned_data))
        verb = "changed" if change else "added"
        write_audit_entry(
            request,
            self.store_id_of(row),
            f"{verb} {self.opts.verbose_name}",
            row,
            values_for_audit_log(form, changes),
            applied_changes,
        )
        return row

    def save_model(self, *args: Any) -> None:
        """Does nothing, because `save_form` has already saved the row and logged the change."""

    save_related = log_addition = log_change = save_model

    def response_add(
        self, request: HttpRequest, obj: Any, post_url_continue: str | None = None
    ) -> HttpResponse:
        if panels := vars(request).get("meterbook_show_once"):
            return render_admin_page(
                request,
                str(obj),
                opts=self.opts,
                original=obj,
                panels=panels,
                buttons=[("Done", url_of(obj), False)],
            )
        if "_addanother" not in request.POST:
            messages.success(request, f"The {self.opts.verbose_name} “{obj}” has been added.")
            return HttpResponseRedirect(self.url_after_adding(obj))
        response: HttpResponse = super().response_add(request, obj, post_url_continue)
        return response

    def response_change(self, request: HttpRequest, obj: Any) -> HttpResponse:
        messages.success(request, f"The {self.opts.verbose_name} “{obj}” has been changed.")
        return HttpResponseRedirect(url_of(obj))

    def url_after_adding(self, row: Any) -> str:
        """Returns the URL that the operator is sent to after adding a row."""
        return url_of(row)

    def show_once(self, request: HttpRequest, panels: Sequence[Panel]) -> None:
        """Makes the response to an add show these panels instead of redirecting.

        This is how a new secret is shown. It appears in that one response, and is never put in the session or
        in a message cookie.
        """
        vars(request)["meterbook_show_once"] = panels

    def delete_view(self, request: HttpRequest, object_id: str, extra_context: Any = None) -> HttpResponse:
        row = self.get_row_or_404(request, object_id)
        if not self.has_delete_permission(request, row):
            raise PermissionDenied
        action = AdminAction(
            "delete", "Delete", lambda: self.explain_removal(row), lambda: self.remove(row), danger=True
        )
        return confirm_and_run(
            request,
            row,
            self.store_id_of(row),
            action,
            list_url(f"{self.opts.app_label}_{self.opts.model_name}"),
        )

    def explain_removal(self, row: Any) -> str:
        """Returns the text of the page that asks the operator to confirm a deletion."""
        return f"The {self.opts.verbose_name} “{row}” is deleted for good."

    def history_view(self, request: HttpRequest, object_id: str, extra_context: Any = None) -> HttpResponse:
        """Redirects Django's history page to the row's entries in the audit log."""
        row = self.get_row_or_404(request, object_id)
        return HttpResponseRedirect(list_url("stores_auditentry", q=getattr(row, "public_id", row)))

    # Admin actions

    def get_row_or_404(self, request: HttpRequest, object_id: str) -> Any:
        """Returns the row if the user may see it, and makes its store the chosen store."""
        if (row := self.get_object(request, object_id)) is None:
            raise Http404
        choose_store(request, self.store_id_of(row))
        return row

    def buttons(self, request: HttpRequest, row: Any) -> list[tuple[str, str, bool]]:
        """Returns each button as (label, URL, whether it is destructive). A viewer gets only the links."""
        actions = self.row_actions(request, row) if self.may_write(request, row) else ()
        buttons = [(label, url, False) for label, url in self.links(request, row)]
        for action in actions:
            buttons.append((action.label, url_of(row, "act", action.name), action.danger))
        return buttons

    def extra_url(self, route: str, view: Callable[..., Any], name: str) -> URLPattern:
        """Returns a URL pattern for a further staff-only view, named as Django names the model's own."""
        pattern: URLPattern = path(
            route,
            self.admin_site.admin_view(view),
            name=f"{self.opts.app_label}_{self.opts.model_name}_{name}",
        )
        return pattern

    def get_urls(self) -> list[URLPattern]:
        return [self.extra_url("<object_id>/do/<name>/", self.row_action_view, "act"), *super().get_urls()]

    def row_action_view(self, request: HttpRequest, object_id: str, name: str) -> HttpResponse:
        """Serves the named admin action, provided that the row's current state still allows it."""
        row = self.get_row_or_404(request, object_id)
        if not self.may_write(request, row):
            raise PermissionDenied
        action = next((each for each in self.row_actions(request, row) if each.name == name), None)
        if action is None:
            messages.error(request, "That is not possible in its present state.")
            return HttpResponseRedirect(url_of(row))
        return confirm_and_run(request, row, self.store_id_of(row), action, url_of(row))
