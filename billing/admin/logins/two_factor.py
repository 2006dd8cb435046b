"""The pages of the second factor, and the gate that keeps a login out of the admin until it has been given."""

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

PROVED, NEW_KEY = "second_factor", "second_factor_key"
OPEN_TO_ALL = ("/admin/login/", "/admin/logout/", "/admin/password/")
FEW_CODES = 3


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


def _page_due(request: HttpRequest) -> str:
    if factor := _factor_of(request):
        return "" if request.session.get(PROVED) == factor.pk else reverse("two-factor-code")
    return reverse("two-factor") if settings.REQUIRE_TWO_FACTOR else ""


def require_second_factor(get_response: Handler) -> Handler:
    def middleware(request: HttpRequest) -> HttpResponseBase:
        path = request.path_info
        gated = (
            path.startswith("/admin/") and not path.startswith(OPEN_TO_ALL) and request.user.is_authenticated
        )
        if gated and (due := _page_due(request)) not in ("", path):
            return redirect(f"{due}?{urlencode({'next': request.get_full_path()})}")
        return get_response(request)

    return middleware


def _prove(request: HttpRequest, factor: SecondFactor) -> None:
    request.session.cycle_key()
    request.session[PROVED] = factor.pk


def _log(request: HttpRequest, action: str) -> None:
    record_login_change(user_of(request), f"operator {user_of(request).username}", action)


def code_page(request: HttpRequest) -> HttpResponse:
    form, then = CodeForm(request.POST or None), request.GET.get("next", "")
    onward = redirect(
        then if then.startswith("/") and url_has_allowed_host_and_scheme(then, None) else "admin:index"
    )
    if not _page_due(request):
        return onward
    try:
        if form.is_valid():
            _prove(request, factor := second_factors.take_code(user_of(request), form.cleaned_data["code"]))
            if (left := len(factor.recovery_digests)) <= FEW_CODES:
                messages.warning(
                    request, f"Recovery codes left: {left}. Make new ones under Two-factor sign-in."
                )
            return onward
    except Refusal as refusal:
        show_refusal(form, refusal)
    return render(request, "logins/code.html", {"form": form})


def _set_up(request: HttpRequest, form: CodeForm) -> HttpResponse:
    user, key = user_of(request), request.session.setdefault(NEW_KEY, second_factors.new_key())
    try:
        if form.is_valid():
            factor, codes = second_factors.set_up(user, key, form.cleaned_data["code"])
            del request.session[NEW_KEY]
            _prove(request, factor)
            _log(request, "turned two-factor sign-in on")
            return render(request, "logins/recovery_codes.html", {"codes": codes})
    except Refusal as refusal:
        show_refusal(form, refusal)
    picture = segno.make(second_factors.app_address(user, key)).svg_data_uri(scale=4, light="#fff")
    context = {"form": form, "key": key, "picture": picture, "required": settings.REQUIRE_TWO_FACTOR}
    return render(request, "logins/set_up.html", context)


def _manage(request: HttpRequest, code: str) -> HttpResponse:
    turn_off = "off" in request.POST
    if turn_off and settings.REQUIRE_TWO_FACTOR:
        raise WrongState("this installation requires two-factor sign-in")
    factor = second_factors.take_code(user_of(request), code)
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
    form = CodeForm(request.POST or None)
    if (factor := _factor_of(request)) is None:
        return _set_up(request, form)
    try:
        if form.is_valid():
            return _manage(request, form.cleaned_data["code"])
    except Refusal as refusal:
        show_refusal(form, refusal)
    context = {"form": form, "left": len(factor.recovery_digests), "required": settings.REQUIRE_TWO_FACTOR}
    return render(request, "logins/two_factor.html", context)
