"""The content of an email, and how it is rendered as text and HTML."""

from collections.abc import Sequence
from typing import NamedTuple

from django.template.loader import render_to_string
from msgspec import Struct

from catalog.foundation.database.prepared_saves import as_base_type
from catalog.stores.brand import Brand


class Button(NamedTuple):
    """A labelled link."""

    label: str
    url: str


class AmountRow(NamedTuple):
    """One row in a table of amounts, such as an invoice line or a total. Its values are already formatted."""

    label: str
    amount: str
    # The arithmetic, in words.
    detail: str = ""
    # A remark that is shown beside the label.
    note: str = ""
    # Whether it is shown in bold.
    strong: bool = False
    link: Button | None = None
    # The breakdown of a tiered charge: one row for each tier that it reached.
    parts: tuple["AmountRow", ...] = ()


class Sender(Struct):
    """The store that an email is from."""

    name: str
    support_email: str


class EmailContent(Struct, omit_defaults=True):
    """The whole content of an email. Nothing is looked up later, so it reads the same whenever rendered."""

    subject: str
    paragraphs: Sequence[str]
    brand: Brand
    store: Sender | None = None
    button: Button | None = None
    lines: Sequence[AmountRow] = ()
    totals: Sequence[AmountRow] = ()

    def render(self) -> tuple[str, str]:
        """Returns the email's plain text and its HTML."""
        context = {name: getattr(self, name) for name in self.__struct_fields__}
        text = render_to_string("emails/message.txt", context).strip() + "\n"
        return text, as_base_type(render_to_string("emails/message.html", context))
