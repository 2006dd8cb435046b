"""The Store API's route for a store's Stripe keys, and the view that receives Stripe's webhook."""

from typing import Annotated

from django.http import HttpRequest, JsonResponse
from django.shortcuts import get_object_or_404
from django.views.decorators.csrf import csrf_exempt
from django.views.decorators.http import require_POST

from billing.gateways.stripe.keys import connect_stripe
from billing.models import GatewayIncident, StripeAccount
from billing.notices.links import absolute_url
from catalog.foundation.refusals import NotFound, Refusal
from catalog.stores.api.bodies import read_body
from catalog.stores.api.endpoints import endpoint
from catalog.stores.api.errors import TooLarge, Unavailable
from catalog.stores.api.store_api import StoreApiView
from catalog.stores.api.types import CamelAnswer, CamelBody, Timestamp, format_timestamp, text
from catalog.stores.tokens import Scope

LARGEST_EVENT = 1024 * 1024


class Keys(CamelBody):
    """A store's keys for Stripe."""

    secret_key: Annotated[str, text(255, 1)]
    """A secret or restricted API key, which starts with `sk_live_`, `sk_test_`, `rk_live_` or `rk_test_`."""
    webhook_secret: Annotated[str, text(255)] = ""
    """The `whsec_` signing secret of the Stripe webhook that points to `webhookUrl`. If it is left out, the
    present one stays.
    """


class StripeAnswer(CamelAnswer):
    """The state of a store's connection to Stripe."""

    livemode: bool
    """True for a live key, and false for a key of Stripe's test mode."""
    webhook_url: str
    """The address to give Stripe for its webhook."""
    troubles: list[str] = []
    """Each kind of work that Stripe is refusing to do, with its reason. It is empty when all is well."""
    reconciled_at: Timestamp | None = None
    """When the store's payments were last compared with Stripe's records, or null if never."""


def _present(account: StripeAccount) -> StripeAnswer:
    return StripeAnswer(
        livemode=account.livemode,
        webhook_url=absolute_url("stripe-webhook", account.store.public_id),
        troubles=[
            str(each) for each in GatewayIncident.objects.filter(store=account.store_id).order_by("pk")
        ],
        reconciled_at=format_timestamp(account.reconciled_at),
    )


class StripeKeys(StoreApiView):
    @endpoint(Scope.STORE_READ)
    def get(self) -> StripeAnswer:
        """Read the state of the store's connection to Stripe

        It answers 404 if the store has no Stripe keys.
        """
        if account := StripeAccount.objects.filter(store=self.store).first():
            return _present(account)
        raise NotFound("this store has no Stripe keys")

    @endpoint(Scope.STORE_WRITE)
    def put(self, body: Keys) -> StripeAnswer:
        """Give a live store its Stripe keys

        They are stored encrypted, and never shown again. A sandbox store cannot have any.
        """
        return _present(connect_stripe(self.store, body.secret_key, body.webhook_secret))


@csrf_exempt
@require_POST
def stripe_webhook(request: HttpRequest, store_id: str) -> JsonResponse:
    """Receives an event from Stripe. Its signature authenticates it, so it needs no token."""
    account = get_object_or_404(StripeAccount.objects.select_related("store"), store__public_id=store_id)
    from billing.api.gateways.stripe_events import (
        receive_event,  # Imported late: Stripe's SDK is slow to load.
    )

    try:
        receive_event(
            account,
            read_body(request, LARGEST_EVENT),
            request.headers.get("Stripe-Signature", ""),
            account.store.now(),
        )
    except Refusal as refusal:
        status = {Unavailable: 503, TooLarge: 413}.get(type(refusal), 400)
        return JsonResponse({"ok": False, "error": str(refusal)}, status=status)
    return JsonResponse({"ok": True})
