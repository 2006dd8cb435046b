"""The building blocks of admin pages: links, badges, list columns and panels.

Templates escape every value, except the HTML that the functions here have built.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any
from urllib.parse import urlencode

from django.contrib import admin
from django.db import models
from django.urls import reverse
from django.utils.html import format_html, format_html_join

from catalog.foundation.formats.display_names import display_name


def format_time(moment: datetime | None) -> str:
    """Formats a time like "1 Mar 2027, 09:30", with no change of zone. None becomes a dash."""
    return f"{moment.day} {moment:%b %Y, %H:%M}" if moment else "—"


def url_of(row: models.Model, view: str = "change", *arguments: str) -> str:
    """Returns the URL of a row's admin page, or of another of its admin views."""
    return reverse(f"admin:{row._meta.app_label}_{row._meta.model_name}_{view}", args=[row.pk, *arguments])


def list_url(model: str, view: str = "changelist", /, **query: object) -> str:
    """Returns the URL of a model's admin list, or of another view that needs no row, such as "add".

    `model` is the app label and the model's name, such as "billing_invoice". `query` becomes the query
    string.
    """
    return f"{reverse(f'admin:{model}_{view}')}?{urlencode(query)}".rstrip("?")


def anchor(url: str, label: object) -> str:
    """Returns the HTML of a link to a URL."""
    return format_html('<a class="mb-link" href="{}">{}</a>', url, label)


def pager(urls: Mapping[str, str]) -> str:
    """Returns the HTML of a row of links, such as "Earlier · Later". `urls` maps each label to its URL."""
    return format_html(
        "<span>{}</span>",
        format_html_join(" · ", "{}", ([anchor(url, label)] for label, url in urls.items())),
    )


def link(row: models.Model | None, label: object = None) -> str:
    """Returns the HTML of a link to a row's admin page, or a dash if there is no row."""
    return anchor(url_of(row), label or display_name(row)) if row else "—"


def badge(status: str, label: str = "") -> str:
    """Returns the HTML of a status badge. The status picks the colour, and is also the default label."""
    return format_html(
        '<span class="mb-badge mb-{}">{}</span>',
        status.lower(),
        label or status.replace("_", " ").capitalize(),
    )


def code(text: object) -> str:
    """Returns HTML that shows text as code, for ids and secrets."""
    return format_html('<code class="mb-code">{}</code>', text)


def column(title: str, show: Callable[[Any], object], order: str | None = None) -> Any:
    """Returns a `list_display` column whose cell is `show(row)`. `order` is the field that it sorts by."""

    @admin.display(description=title, ordering=order)
    def cell(row: Any) -> object:
        return show(row)

    cell.__name__ = title.lower().replace(" ", "_")
    return cell


def time_column(title: str, field: str) -> Any:
    return column(title, lambda row: format_time(getattr(row, field)), field)


def yes_no_column(title: str, field: str) -> Any:
    return column(title, lambda row: "Yes" if getattr(row, field) else "No", field)


def status_column() -> Any:
    return column("Status", lambda row: badge(row.status, row.get_status_display()), "status")


@dataclass(frozen=True)
class Panel:
    """A titled block of an admin page. Each subclass names the `template` that renders it."""

    title: str


@dataclass(frozen=True)
class Notice(Panel):
    """A one-paragraph message. Its `title` is the whole text."""

    template = "admin/panels/notice.html"
    # Picks the colour: "info", "warn" or "bad".
    level: str = "warn"


@dataclass(frozen=True)
class Facts(Panel):
    """A list of labels with their values. A label whose value is None is left out."""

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
    # The text to show when there are no rows.
    empty: str = "None yet."
    # The HTML of a link to show beside the title, such as "All".
    more: str = ""
    # A wide panel takes the page's full width.
    wide: bool = True


@dataclass(frozen=True)
class TemplatePanel(Panel):
    """A panel that renders any template with `data`. `wide` and `more` mean the same as in `Table`."""

    template: str
    data: Any
    wide: bool = False
    more: str = ""
