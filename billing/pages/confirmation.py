"""Where the owner of an email address says that a checkout made under it was theirs."""

from django.http import Http404, HttpRequest, HttpResponse, HttpResponseRedirect
from django.views.decorators.http import require_http_methods

from billing.notices.links import subscription_in
from billing.pages.paying import page
from billing.selling.customers import confirm_buyer


@require_http_methods(["GET", "HEAD", "POST"])
def confirmation_page(request: HttpRequest, token: str) -> HttpResponse:
    """It takes a press of the button, since mail scanners open links."""
    if (subscription := subscription_in(token)) is None:
        raise Http404
    if request.method == "POST":
        confirm_buyer(subscription, subscription.store.now())
        return HttpResponseRedirect(request.path)
    return page(request, "confirmation", subscription.store, subscription=subscription)
