"""Rows that could be read, but would then bill something twice or at the wrong time."""

import re
from difflib import get_close_matches
from functools import lru_cache
from typing import Any

from catalog.foundation.refusals import Invalid, Refusal
from catalog.foundation.spreadsheets import undo_defusing
from catalog.stores.api.parsing import parse_json
from usage.importing.files import COLUMNS

# A row can do without these, so nothing else would notice that one is misspelt.
OPTIONAL = ("quantity", "event_at", "external_id")
WORDS_FOR_TIME = ("timestamp", "time", "date", "datetime")

_EVENT_ID = re.compile(r"uev_\w{24}").fullmatch


@lru_cache(maxsize=1000)
def _resembles(heading: str) -> str | None:
    if heading in WORDS_FOR_TIME:
        return "event_at"
    return next(iter(get_close_matches(heading, OPTIONAL, n=1, cutoff=0.85)), None)


def check_headings(fields: dict[str, Any]) -> None:
    for heading in fields:
        if (meant := _resembles(heading)) and meant not in fields:
            raise Invalid(f"is missing, and '{heading}' looks meant for it; rename that column", meant)


def is_exported(fields: dict[str, Any]) -> bool:
    return "received_at" in fields and bool(_EVENT_ID(str(fields.get("id"))))


def as_first_reported(fields: dict[str, Any]) -> dict[str, Any]:
    """A row of our own export, with the id and the metadata that its event was stored with."""
    external_id = undo_defusing(str(fields.get("external_id", "")))
    # Blanks around a value are dropped on import, which would make it another id.
    if not external_id or external_id != external_id.strip():
        raise Invalid(
            "is missing or has blanks around it, so this exported event would count twice", "external_id"
        )
    try:
        metadata = parse_json(str(fields.get("metadata", "")).encode())
    except Refusal:
        metadata = None
    if not isinstance(metadata, dict):
        raise Invalid("must be a JSON object in an exported event", "metadata")
    known = {name: fields[name] for name in COLUMNS if name in fields}
    name = undo_defusing(str(fields.get("event_name", "")))
    return known | {"event_name": name, "external_id": external_id, "metadata": metadata}
