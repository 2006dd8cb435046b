"""The pages for two-factor sign-in, and the middleware that blocks the admin until a code is entered."""

from collections.abc import Callable

import segno
from django import forms
from django.conf import settings
from django.contrib import messages
from django.http import HttpRequest, HttpResponse, HttpResponseBase
from django.shortcuts import redirect, render
from django.urls import reverse
from django.utils.http import url_has_allowed_host_and_scheme, urlencode

from catalog.foundation.refusals import Refusal, WrongState
from catalog.stores import second_factors
from catalog.stores.admin.access import user_of
from catalog.stores.admin.forms import show_refusal
from catalog.stores.audit import record_login_change
from catalog.stores.models import SecondFactor

Handler = Callable[[HttpRequest], HttpResponseBase]

# Session keys. The first stores the id of the second factor whose code was entered in this session. The
# second stores the secret that is being set up, until a code from the authenticator app confirms it.
VERIFIED_FACTOR_SESSION_KEY, PENDING_SECRET_SESSION_KEY = "second_factor", "second_factor_key"
EXEMPT_PATHS = ("/admin/login/", "/admin/logout/", "/admin/password/")
# A user who has this many recovery codes left, or fewer, is warned when they sign in.
LOW_RECOVERY_CODE_COUNT = 3


class CodeForm(forms.Form):
    code = forms.CharField(
        max_length=32,
        widget=forms.TextInput(
            {"autocomplete": "one-time-code", "autocapitalize": "none", "autofocus": True}
        ),
    )


def _factor_of(request: HttpRequest) -> SecondFactor | None:
    factor: SecondFactor | None = SecondFactor.objects.filter(user=user_of(request)).defer("key").first()
    return factor


def _required_page(request: HttpRequest) -> str:
    """Returns the URL of the two-factor page that the user must complete first, or "" if there is none."""
    if factor := _factor_of(request):
        return (
            ""
            if request.session.get(VERIFIED_FACTOR_SESSION_KEY) == factor.pk
            else reverse("two-factor-code")
        )
    return reverse("two-factor") if settings.REQUIRE_TWO_FACTOR else ""


def require_second_factor(get_response: Handler) -> Handler:
    """Returns middleware that redirects admin requests until the user has passed two-factor sign-in."""

    def middleware(request: HttpRequest) -> HttpResponseBase:
        path = request.path_info
        gated = (
            path.startswith("/admin/") and not path.startswith(EXEMPT_PATHS) and request.user.is_authenticated
        )
        if gated:
            required = _required_page(request)
            if required and required != path:
                return redirect(f"{required}?{urlencode({'next': request.get_full_path()})}")
        return get_response(request)

    return middleware


def _mark_verified(request: HttpRequest, factor: SecondFactor) -> None:
    """Records that this session has passed two-factor sign-in, and gives the session a new key."""
    request.session.cycle_key()
    request.session[VERIFIED_FACTOR_SESSION_KEY] = factor.pk


def _log(request: HttpRequest, action: str) -> None:
    record_login_change(user_of(request), f"operator {user_of(request).username}", action)


def code_page(request: HttpRequest) -> HttpResponse:
    """Asks for an authenticator code or a recovery code, and then goes on to `?next=` if that is local."""
    form, next_url = CodeForm(request.POST or None), request.GET.get("next", "")
    is_local = next_url.startswith("/") and url_has_allowed_host_and_scheme(next_url, None)
    onward = redirect(next_url if is_local else "admin:index")
    if not _required_page(request):
        return onward
    try:
        if form.is_valid():
            factor = second_factors.consume_code(user_of(request), form.cleaned_data["code"])
            _mark_verified(request, factor)
            left = len(factor.recovery_digests)
            if left <= LOW_RECOVERY_CODE_COUNT:
                messages.warning(
                    request, f"Recovery codes left: {left}. Make new ones under Two-factor sign-in."
                )
            return onward
    except Refusal as refusal:
        show_refusal(form, refusal)
    return render(request, "logins/code.html", {"form": form})


def _setup_page(request: HttpRequest, form: CodeForm) -> HttpResponse:
    """Shows a new secret as a QR code, and turns two-factor sign-in on once a matching code is entered."""
    user, key = (
        user_of(request),
        request.session.setdefault(PENDING_SECRET_SESSION_KEY, second_factors.new_key()),
    )
    try:
        if form.is_valid():
            factor, codes = second_factors.set_up_second_factor(user, key, form.cleaned_data["code"])
            del request.session[PENDING_SECRET_SESSION_KEY]
            _mark_verified(request, factor)
            _log(request, "turned two-factor sign-in on")
            return render(request, "logins/recovery_codes.html", {"codes": codes})
    except Refusal as refusal:
        show_refusal(form, refusal)
    picture = segno.make(second_factors.provisioning_uri(user, key)).svg_data_uri(scale=4, light="#fff")
    context = {"form": form, "key": key, "picture": picture, "required": settings.REQUIRE_TWO_FACTOR}
    return render(request, "logins/set_up.html", context)


def _renew_codes_or_turn_off(request: HttpRequest, code: str) -> HttpResponse:
    """Checks the code, and then makes new recovery codes or turns two-factor sign-in off."""
    turn_off = "off" in request.POST
    if turn_off and settings.REQUIRE_TWO_FACTOR:
        raise WrongState("this installation requires two-factor sign-in")
    factor = second_factors.consume_code(user_of(request), code)
    if not turn_off:
        _log(request, "made new recovery codes")
        return render(
            request, "logins/recovery_codes.html", {"codes": second_factors.renew_recovery_codes(factor)}
        )
    second_factors.remove_second_factor(user_of(request))
    _log(request, "turned two-factor sign-in off")
    messages.success(request, "Two-factor sign-in is off.")
    return redirect("admin:index")


def two_factor_page(request: HttpRequest) -> HttpResponse:
    """Serves the user's two-factor settings: setting it up, or managing it once it is on."""
    form = CodeForm(request.POST or None)
    if (factor := _factor_of(request)) is None:
        return _setup_page(request, form)
    try:
        if form.is_valid():
            return _renew_codes_or_turn_off(request, form.cleaned_data["code"])
    except Refusal as refusal:
        show_refusal(form, refusal)
    context = {"form": form, "left": len(factor.recovery_digests), "required": settings.REQUIRE_TWO_FACTOR}
    return render(request, "logins/two_factor.html", context)
