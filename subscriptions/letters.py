"""What an email says, and how that becomes its text and its HTML."""

from collections.abc import Sequence
from typing import NamedTuple

from django.template.loader import render_to_string
from msgspec import Struct

from catalog.foundation.saving import as_base_type
from catalog.stores.brand import Brand


class Button(NamedTuple):
    label: str
    url: str


class Row(NamedTuple):
    label: str
    amount: str
    detail: str = ""
    note: str = ""
    strong: bool = False
    link: Button | None = None
    # One for each tier that it reached.
    parts: tuple["Row", ...] = ()


class Sender(Struct):
    name: str
    support_email: str


class Letter(Struct, omit_defaults=True):
    """It holds all that is shown, so it reads the same whenever it is rendered."""

    subject: str
    paragraphs: Sequence[str]
    brand: Brand
    store: Sender | None = None
    button: Button | None = None
    lines: Sequence[Row] = ()
    totals: Sequence[Row] = ()

    def render(self) -> tuple[str, str]:
        context = {name: getattr(self, name) for name in self.__struct_fields__}
        text = render_to_string("emails/message.txt", context).strip() + "\n"
        return text, as_base_type(render_to_string("emails/message.html", context))
