"""The admin's pages that belong to no model."""

from django.contrib import admin
from django.urls import path

from billing.admin.home.search import search_page
from billing.admin.logins import passwords, two_factor

staff = admin.site.admin_view

urlpatterns = [
    path("search/", staff(search_page), name="search"),
    path("password/forgot/", passwords.forgot_password, name="forgot-password"),
    path("password/set/<uidb64>/<token>/", passwords.SetPasswordView.as_view(), name="set-password"),
    path("two-factor/", staff(two_factor.two_factor_page), name="two-factor"),
    path("two-factor/code/", staff(two_factor.code_page), name="two-factor-code"),
]
