"""The page where the owner of an email address confirms that a checkout made with it was theirs."""

from django.http import Http404, HttpRequest, HttpResponse, HttpResponseRedirect
from django.views.decorators.http import require_http_methods

from billing.notices.links import subscription_from_token
from billing.pages.paying import render_page
from billing.selling.customers import confirm_buyer


@require_http_methods(["GET", "HEAD", "POST"])
def confirmation_page(request: HttpRequest, token: str) -> HttpResponse:
    """Shows the subscription, and confirms its buyer when the button is pressed.

    Opening the link confirms nothing, because mail scanners open links too.
    """
    if (subscription := subscription_from_token(token)) is None:
        raise Http404
    if request.method == "POST":
        confirm_buyer(subscription, subscription.store.now())
        return HttpResponseRedirect(request.path)
    return render_page(request, "confirmation", subscription.store, subscription=subscription)
