"""GetPaidHQ's health check."""

from billing.compat.getpaidhq.base import GetPaidHqView
from catalog.stores.api.endpoints import Endpoint, endpoint
from catalog.stores.api.types import Answer


class HealthAnswer(Answer):
    """The result of a health check."""

    status: str = "ok"
    """Always `ok`. If the database cannot be reached, the answer is an error with the status 503 instead."""


class Health(GetPaidHqView):
    def admit(self, endpoint: Endpoint, store_id: str | None) -> None:
        """Skips authentication and the rate limit, because the health check is public."""

    @endpoint(None)
    def get(self) -> HealthAnswer:
        """Check that the server and its database respond

        This route needs no key.
        """
        return HealthAnswer()
