"""Every URL of the product: the four APIs, the customers' pages and the admin."""

from django.contrib import admin
from django.urls import include, path, re_path
from django.views.generic import RedirectView, TemplateView

from billing.api.gateways.stripe import stripe_webhook
from billing.api.urls import public_urlpatterns
from catalog.stores.api.store import StoreDetail
from catalog.stores.api.store_api import StoreApiView
from catalog.stores.api.tokens import RollSecret
from catalog.stores.api.views import unknown_route
from config.api_reference.openapi import openapi_file
from config.monitoring.metrics import metrics
from usage.api.cloudevents import CloudEvents
from usage.api.events import Events, Usage
from usage.api.series import UsageSeries

STORE = "v2/core/stores/<store_id>"

admin.autodiscover()

handler400 = "config.middleware.bad_request"

urlpatterns = [
    # Patterns are tried in order, and reporting usage is by far the most frequent request.
    path(f"{STORE}/usage", Usage.as_view()),
    path(f"{STORE}/events", Events.as_view()),
    path(f"{STORE}/cloudevents", CloudEvents.as_view()),
    path(f"{STORE}/usage/series", UsageSeries.as_view()),
    path(STORE, StoreDetail.as_view()),
    path(f"{STORE}/", include("catalog.api.urls")),
    path(f"{STORE}/", include("subscriptions.webhooks.api")),
    path(f"{STORE}/", include("billing.api.urls")),
    path("v2/stores/<store_id>/", include(public_urlpatterns)),
    path("v2/stores/<store_id>/tokens/<token_id>/roll-secret", RollSecret.as_view()),
    path("v2/stores/<slug:store_id>/stripe/webhook", stripe_webhook, name="stripe-webhook"),
    re_path(r"^v2/", unknown_route(StoreApiView)),
    path("", include("billing.compat.urls")),
    path("", include("billing.pages.urls")),
    path("admin/", include("billing.admin.urls")),
    path("admin/", admin.site.urls),
    path("openapi.json", openapi_file, name="openapi"),
    path("docs/", TemplateView.as_view(template_name="api_reference.html")),
    path("metrics", metrics),
    path("", RedirectView.as_view(pattern_name="admin:index")),
]
