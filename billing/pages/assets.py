"""What pages fetch: a store's logo, and a country's regions."""

from django.http import Http404, HttpRequest, HttpResponse, JsonResponse
from django.shortcuts import get_object_or_404
from django.views.decorators.cache import cache_control
from django.views.decorators.http import require_safe

from catalog.foundation.places import is_country, region_choices
from catalog.stores.brand import logo_png
from catalog.stores.models import Store

A_DAY = 24 * 3600


@require_safe
@cache_control(public=True, max_age=A_DAY)
def logo(request: HttpRequest, store_id: str, digest: str) -> HttpResponse:
    """The digest only gets a new logo past caches. An old email's address gives the present one."""
    if not (png := logo_png(get_object_or_404(Store, public_id=store_id))):
        raise Http404
    return HttpResponse(png, content_type="image/png")


@require_safe
@cache_control(public=True, max_age=A_DAY)
def regions(request: HttpRequest) -> HttpResponse:
    country = request.GET.get("country", "")[:2].upper()
    return JsonResponse({"regions": region_choices(country) if is_country(country) else []})
