"""The pieces that admin pages are put together from. Every value is escaped unless it was built here."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any
from urllib.parse import urlencode

from django.contrib import admin
from django.db import models
from django.urls import reverse
from django.utils.html import format_html, format_html_join

from catalog.foundation.names import name_of


def when(moment: datetime | None) -> str:
    return f"{moment.day} {moment:%b %Y, %H:%M}" if moment else "—"


def url_of(row: models.Model, view: str = "change", *arguments: str) -> str:
    return reverse(f"admin:{row._meta.app_label}_{row._meta.model_name}_{view}", args=[row.pk, *arguments])


def list_url(model: str, view: str = "changelist", /, **query: object) -> str:
    """`model` is such as "billing_invoice"."""
    return f"{reverse(f'admin:{model}_{view}')}?{urlencode(query)}".rstrip("?")


def anchor(url: str, label: object) -> str:
    return format_html('<a class="mb-link" href="{}">{}</a>', url, label)


def pager(urls: Mapping[str, str]) -> str:
    """A link under each label."""
    return format_html(
        "<span>{}</span>",
        format_html_join(" · ", "{}", ([anchor(url, label)] for label, url in urls.items())),
    )


def link(row: models.Model | None, label: object = None) -> str:
    return anchor(url_of(row), label or name_of(row)) if row else "—"


def badge(status: str, label: str = "") -> str:
    return format_html(
        '<span class="mb-badge mb-{}">{}</span>',
        status.lower(),
        label or status.replace("_", " ").capitalize(),
    )


def code(text: object) -> str:
    return format_html('<code class="mb-code">{}</code>', text)


def column(title: str, show: Callable[[Any], object], order: str | None = None) -> Any:
    """A list's column, from a function of the row."""

    @admin.display(description=title, ordering=order)
    def cell(row: Any) -> object:
        return show(row)

    cell.__name__ = title.lower().replace(" ", "_")
    return cell


def time_column(title: str, field: str) -> Any:
    return column(title, lambda row: when(getattr(row, field)), field)


def yes_column(title: str, field: str) -> Any:
    return column(title, lambda row: "Yes" if getattr(row, field) else "No", field)


def status_column() -> Any:
    return column("Status", lambda row: badge(row.status, row.get_status_display()), "status")


@dataclass(frozen=True)
class Panel:
    """Each kind has a `template`."""

    title: str


@dataclass(frozen=True)
class Notice(Panel):
    """Its title is the whole message."""

    template = "admin/panels/notice.html"
    level: str = "warn"


@dataclass(frozen=True)
class Facts(Panel):
    """A fact whose value is None is left out."""

    template = "admin/panels/facts.html"
    facts: Mapping[str, object]

    @property
    def pairs(self) -> list[tuple[str, object]]:
        return [(label, value) for label, value in self.facts.items() if value is not None]


@dataclass(frozen=True)
class Table(Panel):
    template = "admin/panels/table.html"
    columns: Sequence[str]
    rows: Sequence[Sequence[object]]
    empty: str = "None yet."
    # A link's markup, shown beside the title.
    more: str = ""
    wide: bool = True


@dataclass(frozen=True)
class Shown(Panel):
    """Any template, which gets this panel's `data`."""

    template: str
    data: Any
    wide: bool = False
    more: str = ""
