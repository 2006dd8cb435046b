"""The Store API's routes for webhook endpoints and their deliveries, and the shape of a webhook's body."""

from typing import Annotated, Any, Literal

import msgspec
from django.urls import path
from msgspec import UNSET, Meta, UnsetType

from catalog.stores.api.endpoints import endpoint
from catalog.stores.api.store_api import Deleted, Page, PageQuery, StoreApiView, paginate
from catalog.stores.api.types import (
    CamelAnswer,
    CamelBody,
    Number,
    ShortText,
    Timestamp,
    format_timestamp,
    given,
    text,
)
from catalog.stores.tokens import Scope
from subscriptions.webhooks.delivery import redeliver
from subscriptions.webhooks.endpoints import create_endpoint, delete_endpoint, update_endpoint
from subscriptions.webhooks.models import Delivery, Endpoint, EventType

Url = Annotated[str, text(512, 1), Meta(examples=["https://example.com/webhooks"])]
EventTypes = Annotated[list[EventType], Meta(min_length=1, max_length=50)]


class EndpointChanges(CamelBody):
    """Changes to a webhook endpoint. A field that is left out stays as it is."""

    url: Url | UnsetType = UNSET
    """The address that events are posted to. It must be HTTPS and public, unless the installation sets
    `WEBHOOK_ALLOW_PRIVATE`.
    """
    event_types: EventTypes | UnsetType = UNSET
    """The events to send. The list replaces the present one."""
    note: ShortText | UnsetType | None = UNSET
    """A note of your own. Null clears it."""
    is_enabled: bool | UnsetType = UNSET
    """Whether events are sent. The default is true. Events that happen while the endpoint is disabled are
    never sent to it.
    """
    signature_version: Literal["V2"] = "V2"
    """The signature scheme. `V2` is Standard Webhooks, and is the only one."""

    def fields(self) -> dict[str, Any]:
        """Returns the fields that the request set, as the model takes them."""
        fields = given(self)
        del fields["signature_version"]
        if self.note is None:
            fields["note"] = ""
        return fields


class NewEndpoint(EndpointChanges):
    """A new webhook endpoint."""

    url: Url
    """The address that events are posted to. It must be HTTPS and public, unless the installation sets
    `WEBHOOK_ALLOW_PRIVATE`.
    """
    event_types: EventTypes
    """The events to send."""


class EndpointQuery(PageQuery):
    limit: Annotated[int, Meta(ge=1, le=100)] = 20
    """The most items to return."""


class DeliveryQuery(PageQuery):
    status: Delivery.Status | None = None
    """Lists only deliveries with this status."""


class EndpointAnswer(CamelAnswer):
    """A webhook endpoint."""

    id: str
    url: str
    note: str | None
    """Your own note, or null."""
    is_enabled: bool
    """Whether events are sent to the endpoint."""
    event_types: list[str]
    """The events that are sent to the endpoint."""
    signature_version: str = "V2"
    """Always `V2`, which is Standard Webhooks."""
    format: str | None = None
    """`GETPAIDHQ` for an endpoint that was made through that API and gets its format, or else null."""
    secret: str | UnsetType = UNSET
    """The secret that deliveries are signed with. It is present only in the answer that creates the
    endpoint.
    """
    created_at: Timestamp
    updated_at: Timestamp


class DeliveryAttemptAnswer(CamelAnswer):
    """One attempt to post an event to an endpoint."""

    at: Timestamp
    """When the attempt began."""
    response_status: int | None
    """The HTTP status that the endpoint answered, or null if it gave none."""
    error: str | None
    """Why the attempt failed, or null if it succeeded."""
    milliseconds: int
    """How long the attempt took."""


class DeliveryAnswer(CamelAnswer):
    """One event for one endpoint, with every attempt to send it."""

    id: str
    event_id: str
    """The event's id, which is the same for every endpoint and every attempt."""
    event: str
    """The type of the event, such as `PAYMENT_COMPLETED`."""
    status: str
    """`PENDING` while attempts remain, `DELIVERED` after a 2xx answer, or `FAILED` after the last attempt."""
    payload: dict[str, Any]
    """The webhook's body, in Meterbook's own format. Once its customer is erased, only the ids are left."""
    attempts: list[DeliveryAttemptAnswer]
    """The attempts so far, oldest first."""
    next_attempt_at: Timestamp | None
    """When the next attempt is due, or null if there will be none."""
    created_at: Timestamp


# The types from here to `WebhookPayload` describe a webhook's body for the OpenAPI file. The bodies themselves
# are built as dicts, in `publishing.py` and by its callers, and a test checks that the two agree.


class WebhookOrderItem(CamelAnswer):
    """One line of an order's invoice."""

    product_id: str
    """The product of the subscription or the checkout."""
    variant_id: None
    """Always null, for compatibility with Pandabase."""
    name: str
    quantity: Number
    """The line's quantity. It is an integer when whole, and otherwise a decimal string."""
    amount: int
    """The line's amount, in minor units. A discount is negative."""


class WebhookOrder(CamelAnswer):
    """The invoice that an event is about, or a checkout that has not been paid yet."""

    id: str
    """The order's id, or the checkout's id if it is not paid yet."""
    invoice_id: str | UnsetType = UNSET
    """The invoice's id. A checkout that is not paid yet has none."""
    order_number: str
    """The invoice's reference as printed, or the checkout's id if it is not paid yet."""
    status: str
    """`PENDING`, `PROCESSING`, `COMPLETED`, `CANCELLED`, `FAILED`, `REFUNDED` or `CHARGEBACK`."""
    amount: int
    """The total, in minor units, with tax and before account credit."""
    currency: str
    custom_fields: dict[str, str]
    """Always empty, for compatibility with Pandabase."""
    metadata: dict[str, str]
    """The metadata of the subscription or the checkout."""
    items: list[WebhookOrderItem]


class WebhookCustomer(CamelAnswer):
    id: str | None
    """The customer's id. It is null for a checkout that is not paid yet."""
    email: str | UnsetType | None = UNSET
    """The customer's email. `CUSTOMER_ERASED` leaves it out."""


class WebhookSubscription(CamelAnswer):
    """A subscription as it was when the event happened."""

    id: str
    status: str
    """`PENDING`, `TRIALING`, `ACTIVE`, `PAST_DUE`, `PAUSED` or `CANCELLED`."""
    product_id: str
    billing_interval: str
    """`DAILY`, `WEEKLY`, `MONTHLY` or `YEARLY`."""
    amount: int
    """The fixed fees for one billing interval, in minor units. Usage is not included."""
    currency: str
    current_period_start: Timestamp
    """The start of the current period, which is included."""
    current_period_end: Timestamp
    """The end of the current period, which is excluded."""
    snake_case_start: Timestamp = msgspec.field(name="current_period_start")
    """The same as `currentPeriodStart`, for compatibility with Pandabase."""
    snake_case_end: Timestamp = msgspec.field(name="current_period_end")
    """The same as `currentPeriodEnd`, for compatibility with Pandabase."""
    next_charge_at: Timestamp | None
    """When the next renewal is due, or null if none is."""
    term_end: Timestamp
    """The end of the time that the fixed fees have been invoiced for."""
    trial_end: Timestamp | None
    """When the trial ends or ended, or null if there was none."""
    ends_at: Timestamp | None
    """When the subscription is set to end, or null."""
    cancelled_at: Timestamp | None
    """When the subscription ended, or null."""


class WebhookPayment(CamelAnswer):
    id: str
    amount: int
    """The amount that was asked for, in minor units, after account credit."""


class WebhookRefund(CamelAnswer):
    id: str
    amount: int
    """The part that is refunded in money, in minor units."""
    credit_amount: int
    """The part that is returned to the customer's account credit, in minor units."""


class WebhookAlert(CamelAnswer):
    threshold: int
    """The alert's amount, in minor units."""
    usage_amount: int
    """What the period's usage costs so far, in minor units."""
    spend_cap: int | None
    """The spend cap in force, in minor units, or null if there is none."""
    currency: str


class WebhookVoiding(CamelAnswer):
    id: str
    reason: str
    """The reason that was given for voiding the events."""
    amount_change: int
    """The change to the bills before tax, in minor units. It is negative if the customer pays less."""


class WebhookDraft(CamelAnswer):
    total: int
    """The renewal's total, in minor units, with tax and before account credit."""
    currency: str
    review_above: int
    """The store's review limit, in minor units, which the total exceeds."""


class WebhookData(CamelAnswer):
    """The subject of a webhook. Which parts are present depends on the event."""

    order: WebhookOrder | UnsetType | None = UNSET
    """The invoice that the event is about, or else the subscription's latest, or null if it has none.
    `SUBSCRIPTION_USAGE_ALERT` and `CUSTOMER_ERASED` leave it out.
    """
    customer: WebhookCustomer
    """The customer that the event concerns."""
    subscription: WebhookSubscription | UnsetType = UNSET
    """The subscription. It is left out for `CUSTOMER_ERASED`, and for a checkout that is not paid yet."""
    payment: WebhookPayment | UnsetType = UNSET
    """The invoice's latest payment attempt, in a `PAYMENT_…` event, if there has been one."""
    refund: WebhookRefund | UnsetType = UNSET
    """The refund, in `PAYMENT_REFUNDED` and `PAYMENT_REFUND_FAILED`."""
    alert: WebhookAlert | UnsetType = UNSET
    """The alert that was reached, in `SUBSCRIPTION_USAGE_ALERT`."""
    voiding: WebhookVoiding | UnsetType = UNSET
    """The effect of voiding the events, in `SUBSCRIPTION_USAGE_VOIDED`."""
    draft: WebhookDraft | UnsetType = UNSET
    """The renewal that waits for approval, in `SUBSCRIPTION_AWAITING_REVIEW`."""


class WebhookPayload(CamelAnswer):
    """The body that is posted to a webhook endpoint, signed as Standard Webhooks specifies."""

    event: EventType
    """The type of the event."""
    id: str
    """The event's id. An event can arrive twice, so skip an id that you have already handled."""
    timestamp: Timestamp
    """When the event happened, by the store's clock."""
    data: WebhookData
    """The subject of the event."""


def present_endpoint(row: Endpoint) -> EndpointAnswer:
    return EndpointAnswer(
        id=row.public_id,
        url=row.url,
        note=row.note or None,
        is_enabled=row.is_enabled,
        event_types=row.event_types,
        format=row.format or None,
        created_at=format_timestamp(row.created_at),
        updated_at=format_timestamp(row.updated_at),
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
                at=format_timestamp(a.at),
                response_status=a.response_status,
                error=a.error or None,
                milliseconds=a.milliseconds,
            )
            for a in delivery.attempts.all()
        ],
        next_attempt_at=format_timestamp(delivery.due_at),
        created_at=format_timestamp(delivery.created_at),
    )


class Endpoints(StoreApiView):
    @endpoint(Scope.WEBHOOKS_READ)
    def get(self, query: EndpointQuery) -> Page[EndpointAnswer]:
        """List webhook endpoints"""
        return paginate(self.store.endpoints.all(), query, present_endpoint)

    @endpoint(Scope.WEBHOOKS_WRITE, status=201)
    def post(self, body: NewEndpoint) -> EndpointAnswer:
        """Add a webhook endpoint

        The signing secret is shown only in this answer. A store can have at most 100 endpoints.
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
        """Send a delivery again

        It keeps its event id, and gets a fresh set of attempts.
        """
        deliveries = self.find(Endpoint.objects, webhook_id).deliveries
        return present_delivery(redeliver(self.find(deliveries, delivery_id)))


urlpatterns = [
    path("webhooks", Endpoints.as_view()),
    path("webhooks/<webhook_id>", EndpointDetail.as_view()),
    path("webhooks/<webhook_id>/deliveries", Deliveries.as_view()),
    path("webhooks/<webhook_id>/deliveries/<delivery_id>/redeliver", Redeliver.as_view()),
]
