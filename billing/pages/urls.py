"""The URLs of the pages that customers open."""

from django.urls import path

from billing.pages import assets, checkout, confirmation, invoice, portal, self_service

urlpatterns = [
    path("pay/stores/<slug:store_id>/sids/<slug:checkout_id>", checkout.checkout_page, name="checkout"),
    path("buy/<slug:product_id>", checkout.product_page, name="product-checkout"),
    path("pay/invoices/<token>", invoice.invoice_page, name="invoice"),
    path("pay/invoices/<token>/pdf", invoice.invoice_pdf_page, name="invoice-pdf"),
    path(
        "pay/invoices/<token>/credit-notes/<slug:note_id>/pdf",
        invoice.credit_note_pdf_page,
        name="credit-note-pdf",
    ),
    path("pay/confirm/<token>", confirmation.confirmation_page, name="confirm-buyer"),
    path("portal/<slug:store_id>/", portal.home, name="portal"),
    path("portal/<slug:store_id>/sign-in", portal.sign_in, name="portal-sign-in"),
    path("portal/<slug:store_id>/sign-out", portal.sign_out, name="portal-sign-out"),
    path("portal/<slug:store_id>/enter/<token>", portal.open_sign_in_link, name="portal-enter"),
    path("portal/<slug:store_id>/<slug:subscription_id>/cancel", portal.cancel_page, name="portal-cancel"),
    path("portal/<slug:store_id>/<slug:subscription_id>/keep", portal.reactivate_page, name="portal-keep"),
    path("portal/<slug:store_id>/<slug:subscription_id>/card", portal.change_card_page, name="portal-card"),
    path("portal/<slug:store_id>/details", self_service.details_page, name="portal-details"),
    path(
        "portal/<slug:store_id>/<slug:subscription_id>/limits", self_service.limits_page, name="portal-limits"
    ),
    path(
        "portal/<slug:store_id>/<slug:subscription_id>/plan",
        self_service.change_plan_page,
        name="portal-plan",
    ),
    path(
        "portal/<slug:store_id>/<slug:subscription_id>/usage.csv",
        self_service.download_usage,
        name="portal-usage",
    ),
    path("logos/<slug:store_id>/<slug:digest>.png", assets.logo, name="logo"),
    path("regions", assets.regions, name="regions"),
]
