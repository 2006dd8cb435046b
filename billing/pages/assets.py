"""Two public resources that pages fetch: a store's logo, and the regions of a country."""

from django.http import Http404, HttpRequest, HttpResponse, JsonResponse
from django.shortcuts import get_object_or_404
from django.views.decorators.cache import cache_control
from django.views.decorators.http import require_safe

from catalog.foundation.formats.places import is_country, region_choices
from catalog.stores.brand import logo_png
from catalog.stores.models import Store

CACHE_SECONDS = 24 * 3600


@require_safe
@cache_control(public=True, max_age=CACHE_SECONDS)
def logo(request: HttpRequest, store_id: str, digest: str) -> HttpResponse:
    """Serves the store's current logo.

    `digest` is not checked. It is in the URL only so that a new logo is not hidden by a cached old one, and
    the URL in an old email therefore shows the current logo.
    """
    if not (png := logo_png(get_object_or_404(Store, public_id=store_id))):
        raise Http404
    return HttpResponse(png, content_type="image/png")


@require_safe
@cache_control(public=True, max_age=CACHE_SECONDS)
def regions(request: HttpRequest) -> HttpResponse:
    """Serves the regions of `?country=` as JSON, for the script that updates an address form."""
    country = request.GET.get("country", "")[:2].upper()
    return JsonResponse({"regions": region_choices(country) if is_country(country) else []})
