"""Admin actions: the buttons on a row's page. Each leads to a page that explains it and asks to confirm."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

from django.contrib import admin, messages
from django.db import models
from django.http import HttpRequest, HttpResponse, HttpResponseRedirect
from django.template.response import TemplateResponse

from catalog.foundation.changes import collect_changes
from catalog.foundation.refusals import Refusal
from catalog.stores.admin.access import write_audit_entry
from catalog.stores.admin.display import Panel, url_of
from catalog.stores.admin.forms import ActionForm, infer_form_currency, show_refusal, values_for_audit_log


@dataclass(frozen=True)
class AdminAction:
    """One button on a row's admin page, with its confirmation form and the function that does the work.

    These are unrelated to Django's bulk actions on a list, which this admin does not use.
    """

    # Identifies the action in its URL.
    name: str
    label: str
    # Returns the text that says what will happen. It is a function, so that costly figures are worked out
    # only for the confirmation page and not for every button.
    explain: Callable[[], str]
    # Does the work, with the form's cleaned data as keyword arguments. Returns a success message, or panels
    # to show once (such as a new secret), or None for the standard message.
    run: Callable[..., str | Sequence[Panel] | None]
    form: type[ActionForm] = ActionForm
    initial: dict[str, Any] = field(default_factory=dict)
    # The queryset to offer in each of the form's model choice fields, by field name.
    choices: dict[str, models.QuerySet[Any]] = field(default_factory=dict)
    # Takes the same arguments as `run`, and returns panels that the operator must confirm before `run`.
    preview: Callable[..., Sequence[Panel]] | None = None
    # Shows the button in the style for destructive actions.
    danger: bool = False


def render_admin_page(
    request: HttpRequest, title: str, template: str = "admin/record.html", /, **context: Any
) -> TemplateResponse:
    """Renders a template in the admin's frame. The default template shows `panels` and `buttons`."""
    return TemplateResponse(
        request, template, {**admin.site.each_context(request), "title": title, **context}
    )


def confirm_and_run(
    request: HttpRequest, row: models.Model, store_id: int, act: AdminAction, then: str
) -> HttpResponse:
    """Serves an admin action's confirmation page, and runs the action once its form is submitted.

    An action with a preview takes two submissions: the first shows the preview, and the second runs the
    action. A run is recorded in the audit log, and `then` is the URL that the operator goes to afterwards.
    A refusal is shown as an error on the form.
    """
    form = act.form(request.POST if request.method == "POST" else None, initial=act.initial)
    for name, choices in act.choices.items():
        form.fields[name].queryset = choices  # type: ignore[attr-defined]
    infer_form_currency(form, row)
    context: dict[str, Any] = {"opts": row._meta, "original": row}
    target = getattr(row, "public_id", str(row))
    previewed = ""
    try:
        if form.is_valid():
            # The preview page sends back the values that it previewed. If the operator has changed a field
            # since then, the values differ and the preview is shown again, so nothing unseen is confirmed.
            if act.preview:
                previewed = repr(form.cleaned_data)
            if act.preview and request.POST.get("previewed") != previewed:
                context["panels"] = act.preview(**form.cleaned_data)
            else:
                with collect_changes() as changes:
                    result = act.run(**form.cleaned_data)
                description = f"{act.label.lower()} ({row._meta.verbose_name})"
                write_audit_entry(
                    request,
                    store_id,
                    description,
                    target,
                    values_for_audit_log(form, form.cleaned_data),
                    changes,
                )
                if result and not isinstance(result, str):
                    return render_admin_page(
                        request, act.label, panels=result, buttons=[("Done", then, False)], **context
                    )
                messages.success(request, str(result or f"{act.label}: done."))
                return HttpResponseRedirect(then)
    except Refusal as refusal:
        previewed = ""
        show_refusal(form, refusal)
    submit = "Preview" if act.preview and not previewed else act.label
    context |= {"form": form, "explanation": act.explain(), "submit": submit, "previewed": previewed}
    return render_admin_page(
        request, act.label, "admin/form.html", danger=act.danger, back=url_of(row), **context
    )
