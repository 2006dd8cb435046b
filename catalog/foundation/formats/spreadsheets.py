"""Escapes text that a spreadsheet would run as a formula, and unescapes it on import."""

import re

# A formula starts with - = + or @, in normal or full width, even after blanks. Apostrophes count as blanks,
# so that escaping can always be undone.
_FORMULA = re.compile(r"[\s']*[-=+@＝＋－＠]|'*[\t\r]").match


def escape_formula(text: str) -> str:
    """Puts an apostrophe before text that a spreadsheet would take for a formula."""
    return f"'{text}" if _FORMULA(text) else text


def unescape_formula(text: str) -> str:
    """Removes the apostrophe that `escape_formula` added, and no other."""
    return text[1:] if text.startswith("'") and _FORMULA(text[1:]) else text
