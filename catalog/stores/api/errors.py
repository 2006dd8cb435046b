"""Refusals that concern the HTTP request itself, rather than a billing rule."""

from catalog.foundation.refusals import Invalid, Refusal


class Malformed(Refusal):
    """The body cannot be read at all."""


class Unprocessable(Invalid):
    """The body is well formed, but not something that this route can take."""


class TooLarge(Refusal):
    pass


class Unauthenticated(Refusal):
    pass


class WrongMethod(Refusal):
    pass


class RateLimited(Refusal):
    pass


class KeyReused(Refusal):
    """An idempotency key came again with another body."""


class Unavailable(Refusal):
    """A service that we need is down. The request is safe to send again."""


class InternalError(Refusal):
    """An unexpected exception, which means a bug in Meterbook. It answers 500."""
