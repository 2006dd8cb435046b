from billing.compat.getpaidhq.base import GetPaidHqView
from catalog.stores.api.endpoints import Endpoint, endpoint
from catalog.stores.api.types import Answer


class HealthAnswer(Answer):
    status: str = "ok"


class Health(GetPaidHqView):
    def admit(self, endpoint: Endpoint, store_id: str | None) -> None:
        """Anyone may ask."""

    @endpoint(None)
    def get(self) -> HealthAnswer:
        """See that the server and its database answer"""
        return HealthAnswer()
