"""Text that a spreadsheet would run as a formula, made safe and made whole again."""

import re

# In either width, even after blanks. Apostrophes count as blanks, so that defusing can always be undone.
_FORMULA = re.compile(r"[\s']*[-=+@＝＋－＠]|'*[\t\r]").match


def defuse(text: str) -> str:
    return f"'{text}" if _FORMULA(text) else text


def undo_defusing(text: str) -> str:
    return text[1:] if text.startswith("'") and _FORMULA(text[1:]) else text
