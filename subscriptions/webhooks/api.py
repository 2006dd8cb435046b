from typing import Annotated, Any, Literal

import msgspec
from django.urls import path
from msgspec import UNSET, Meta, UnsetType

from catalog.stores.api.endpoints import endpoint
from catalog.stores.api.store_api import Deleted, Page, PageQuery, StoreApiView, paginate
from catalog.stores.api.types import CamelAnswer, CamelBody, ShortText, Timestamp, given, stamp, text
from catalog.stores.tokens import Scope
from subscriptions.webhooks.delivery import redeliver
from subscriptions.webhooks.endpoints import create_endpoint, delete_endpoint, update_endpoint
from subscriptions.webhooks.models import Delivery, Endpoint, EventType

Url = Annotated[str, text(512, 1), Meta(examples=["https://example.com/webhooks"])]
EventTypes = Annotated[list[EventType], Meta(min_length=1, max_length=50)]


class EndpointChanges(CamelBody):
    url: Url | UnsetType = UNSET
    event_types: EventTypes | UnsetType = UNSET
    note: ShortText | UnsetType | None = UNSET
    is_enabled: bool | UnsetType = UNSET
    signature_version: Literal["V2"] = "V2"

    def fields(self) -> dict[str, Any]:
        fields = given(self)
        del fields["signature_version"]
        return fields | ({"note": ""} if self.note is None else {})


class NewEndpoint(EndpointChanges):
    url: Url
    event_types: EventTypes


class EndpointQuery(PageQuery):
    limit: Annotated[int, Meta(ge=1, le=100)] = 20


class DeliveryQuery(PageQuery):
    status: Delivery.Status | None = None


class EndpointAnswer(CamelAnswer):
    id: str
    url: str
    note: str | None
    is_enabled: bool
    event_types: list[str]
    signature_version: str = "V2"
    format: Annotated[str | None, Meta(description="`GETPAIDHQ` for one made through that API.")] = None
    secret: str | UnsetType = UNSET
    created_at: Timestamp
    updated_at: Timestamp


class DeliveryAttemptAnswer(CamelAnswer):
    at: Timestamp
    response_status: int | None
    error: str | None
    milliseconds: int


class DeliveryAnswer(CamelAnswer):
    id: str
    event_id: str
    event: str
    status: str
    payload: dict[str, Any]
    attempts: list[DeliveryAttemptAnswer]
    next_attempt_at: Timestamp | None
    created_at: Timestamp


def present_endpoint(row: Endpoint) -> EndpointAnswer:
    return EndpointAnswer(
        id=row.public_id,
        url=row.url,
        note=row.note or None,
        is_enabled=row.is_enabled,
        event_types=row.event_types,
        format=row.format or None,
        created_at=stamp(row.created_at),
        updated_at=stamp(row.updated_at),
    )


def present_delivery(delivery: Delivery) -> DeliveryAnswer:
    return DeliveryAnswer(
        id=delivery.public_id,
        event_id=delivery.event_id,
        event=delivery.event_type,
        status=delivery.status,
        payload=msgspec.json.decode(delivery.payload),
        attempts=[
            DeliveryAttemptAnswer(
                at=stamp(a.at),
                response_status=a.response_status,
                error=a.error or None,
                milliseconds=a.milliseconds,
            )
            for a in delivery.attempts.all()
        ],
        next_attempt_at=stamp(delivery.due_at),
        created_at=stamp(delivery.created_at),
    )


class Endpoints(StoreApiView):
    @endpoint(Scope.WEBHOOKS_READ)
    def get(self, query: EndpointQuery) -> Page[EndpointAnswer]:
        """List webhook endpoints"""
        return paginate(self.store.endpoints.all(), query, present_endpoint)

    @endpoint(Scope.WEBHOOKS_WRITE, status=201)
    def post(self, body: NewEndpoint) -> EndpointAnswer:
        """Add a webhook endpoint

        The signing secret is shown only here.
        """
        created = create_endpoint(self.store, **body.fields())
        return msgspec.structs.replace(present_endpoint(created), secret=created.secret)


class EndpointDetail(StoreApiView):
    @endpoint(Scope.WEBHOOKS_READ)
    def get(self, webhook_id: str) -> EndpointAnswer:
        """Read a webhook endpoint"""
        return present_endpoint(self.find(Endpoint.objects, webhook_id))

    @endpoint(Scope.WEBHOOKS_WRITE)
    def patch(self, webhook_id: str, body: EndpointChanges) -> EndpointAnswer:
        """Change a webhook endpoint"""
        return present_endpoint(update_endpoint(self.find(Endpoint.objects, webhook_id), **body.fields()))

    @endpoint(Scope.WEBHOOKS_WRITE)
    def delete(self, webhook_id: str) -> Deleted:
        """Delete a webhook endpoint, with its deliveries"""
        delete_endpoint(self.find(Endpoint.objects, webhook_id))
        return Deleted()


class Deliveries(StoreApiView):
    @endpoint(Scope.WEBHOOKS_READ)
    def get(self, webhook_id: str, query: DeliveryQuery) -> Page[DeliveryAnswer]:
        """List an endpoint's deliveries"""
        deliveries = self.find(Endpoint.objects, webhook_id).deliveries.prefetch_related("attempts")
        if query.status:
            deliveries = deliveries.filter(status=query.status)
        return paginate(deliveries, query, present_delivery)


class Redeliver(StoreApiView):
    @endpoint(Scope.WEBHOOKS_WRITE)
    def post(self, webhook_id: str, delivery_id: str) -> DeliveryAnswer:
        """Send a delivery again"""
        deliveries = self.find(Endpoint.objects, webhook_id).deliveries
        return present_delivery(redeliver(self.find(deliveries, delivery_id)))


urlpatterns = [
    path("webhooks", Endpoints.as_view()),
    path("webhooks/<webhook_id>", EndpointDetail.as_view()),
    path("webhooks/<webhook_id>/deliveries", Deliveries.as_view()),
    path("webhooks/<webhook_id>/deliveries/<delivery_id>/redeliver", Redeliver.as_view()),
]
