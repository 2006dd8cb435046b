"""Mounts the three vendors' APIs. An unknown path gets a 404 in the error format of the API that it is under."""

from django.urls import include, path, re_path

from billing.compat.getpaidhq.base import GetPaidHqView
from billing.compat.paylera.base import PayleraView
from billing.compat.paymentkit.base import PaymentKitView
from catalog.stores.api.views import unknown_route

urlpatterns = [
    path("v1/", include("billing.compat.paylera.urls")),
    re_path(r"^v1/", unknown_route(PayleraView)),
    path("api/", include("billing.compat.getpaidhq.urls")),
    path("api/<store_id>/", include("billing.compat.paymentkit.urls")),
    re_path(r"^api/shp_", unknown_route(PaymentKitView)),
    re_path(r"^api/", unknown_route(GetPaidHqView)),
]
