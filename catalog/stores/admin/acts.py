"""Buttons that do something to a row, each behind a page that says what is at stake."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

from django.contrib import admin, messages
from django.db import models
from django.http import HttpRequest, HttpResponse, HttpResponseRedirect
from django.template.response import TemplateResponse

from catalog.foundation.changes import watching
from catalog.foundation.refusals import Refusal
from catalog.stores.admin.access import audit
from catalog.stores.admin.display import Panel, url_of
from catalog.stores.admin.forms import ActForm, as_typed, give_currency, show_refusal


@dataclass(frozen=True)
class Act:
    name: str
    label: str
    explain: Callable[[], str]
    # Gets the form's data. Returns a message, or panels to show once, such as a new secret.
    run: Callable[..., str | Sequence[Panel] | None]
    form: type[ActForm] = ActForm
    initial: dict[str, Any] = field(default_factory=dict)
    choices: dict[str, models.QuerySet[Any]] = field(default_factory=dict)
    # Gets the form's data too. Its panels are shown, and confirmed, before `run`.
    preview: Callable[..., Sequence[Panel]] | None = None
    danger: bool = False


def page(
    request: HttpRequest, title: str, template: str = "admin/record.html", /, **context: Any
) -> TemplateResponse:
    return TemplateResponse(
        request, template, {**admin.site.each_context(request), "title": title, **context}
    )


def confirm(request: HttpRequest, row: models.Model, store_id: int, act: Act, then: str) -> HttpResponse:
    form = act.form(request.POST if request.method == "POST" else None, initial=act.initial)
    for name, choices in act.choices.items():
        form.fields[name].queryset = choices  # type: ignore[attr-defined]
    give_currency(form, row)
    context: dict[str, Any] = {"opts": row._meta, "original": row}
    target, previewed = getattr(row, "public_id", str(row)), ""
    try:
        # What is confirmed must be what was previewed, so a changed field previews again.
        if (
            form.is_valid()
            and act.preview
            and request.POST.get("previewed") != (previewed := repr(form.cleaned_data))
        ):
            context["panels"] = act.preview(**form.cleaned_data)
        elif form.is_valid():
            with watching() as changes:
                result = act.run(**form.cleaned_data)
            action = f"{act.label.lower()} ({row._meta.verbose_name})"
            audit(request, store_id, action, target, as_typed(form, form.cleaned_data), changes)
            if result and not isinstance(result, str):
                return page(request, act.label, panels=result, buttons=[("Done", then, False)], **context)
            messages.success(request, str(result or f"{act.label}: done."))
            return HttpResponseRedirect(then)
    except Refusal as refusal:
        previewed = ""
        show_refusal(form, refusal)
    submit = "Preview" if act.preview and not previewed else act.label
    context |= {"form": form, "explanation": act.explain(), "submit": submit, "previewed": previewed}
    return page(request, act.label, "admin/form.html", danger=act.danger, back=url_of(row), **context)
