"""The pages where an operator asks for a password link by email, and sets a password with it."""

from django import forms
from django.conf import settings
from django.contrib import messages
from django.contrib.auth.forms import SetPasswordForm
from django.contrib.auth.models import User
from django.contrib.auth.views import PasswordResetConfirmView
from django.http import HttpRequest, HttpResponse
from django.shortcuts import redirect, render
from django.urls import reverse_lazy
from django.views.decorators.http import require_http_methods

from billing.notices.login_emails import send_password_links
from catalog.stores.api.rate_limits import client_address, count_request
from catalog.stores.audit import record_login_change

HOURLY_LINKS_PER_EMAIL, HOURLY_LINKS_PER_IP = 5, 30


class ForgotPasswordForm(forms.Form):
    email = forms.EmailField(max_length=254, widget=forms.EmailInput({"autocomplete": "email"}))


@require_http_methods(["GET", "HEAD", "POST"])
def forgot_password(request: HttpRequest) -> HttpResponse:
    """Emails a link for setting a password, within hourly limits for each email and each IP address."""
    form = ForgotPasswordForm(request.POST or None)
    if not (settings.SEND_EMAIL and form.is_valid()):
        return render(request, "logins/forgot.html", {"form": form, "can_mail": settings.SEND_EMAIL})
    email = form.cleaned_data["email"]
    limits = {email.lower(): HOURLY_LINKS_PER_EMAIL, client_address(request): HOURLY_LINKS_PER_IP}
    if not any(count_request(f"password:{key}", limit, 3600).exceeded for key, limit in limits.items()):
        send_password_links(email)
    # The answer is the same whether or not a link was sent, so the form does not reveal who has a login.
    messages.success(request, f"If {email} belongs to a login, a link is on its way.")
    return redirect("admin:login")


class SetPasswordView(PasswordResetConfirmView):
    """The page that a password link opens.

    It does not sign the user in, so the link is no way around two-factor sign-in.
    """

    template_name = "logins/set_password.html"
    success_url = reverse_lazy("admin:login")

    def form_valid(self, form: "SetPasswordForm[User]") -> HttpResponse:
        record_login_change(form.user, f"operator {form.user.username}", "set a password by a link")
        messages.success(self.request, f"The password is set. Log in as {form.user.username}.")
        return super().form_valid(form)
