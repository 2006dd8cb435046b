"""The exceptions by which an action refuses a request. Each API and the admin present them in their
own way.
"""


class Refusal(Exception):
    """An action's refusal. With a `field`, the `message` follows its name: "currency" + "is not known"."""

    def __init__(self, message: str, field: str | None = None) -> None:
        super().__init__(message, field)
        self.message = message
        self.field = field

    def __str__(self) -> str:
        return f"{self.field} {self.message}" if self.field else self.message

    def sentence(self, label: str = "") -> str:
        """Returns the refusal as a sentence for a page, with the field called by its label."""
        text = f"{label or (self.field or '').replace('_', ' ')} {self.message}".strip()
        return f"{text[:1].upper()}{text[1:]}."


class Invalid(Refusal):
    """The input is wrong."""


class NotFound(Refusal):
    """No such thing exists in this store."""


class Conflict(Refusal):
    """The input clashes with what is stored: a locked field, a name in use."""


class WrongState(Refusal):
    """The object is not in a state that allows this."""


class Forbidden(Refusal):
    """The caller is known but may not do this."""
