"""The admin pages for a store's own settings and for its tax rates."""

from collections.abc import Iterator
from datetime import datetime, timedelta
from typing import Any

from django import forms
from django.contrib import admin
from django.http import HttpRequest, HttpResponseBase
from django.urls import URLPattern, reverse
from django.utils.html import format_html

from billing.admin.metering.voiding import void_time_range_action
from billing.admin.money.reports import DateRangeForm, report_page
from billing.gateways.incidents import close_incident_if_resolved, retry_waiting_work
from billing.gateways.selection import stripe_gateway
from billing.gateways.stripe.keys import connect_stripe
from billing.invoicing.tax import remove_tax_rate, set_tax_rate
from billing.models import GatewayIncident, StripeAccount, TaxRate
from billing.notices.links import absolute_url
from billing.renewals.sandbox_clock import advance_clock
from billing.reports.exports import EXPORTS, csv_response, export_csv
from catalog.forms.amounts import PercentField
from catalog.foundation.formats.places import country_choices
from catalog.foundation.formats.times import whole_second
from catalog.foundation.refusals import Refusal, WrongState
from catalog.numbers import decimal_text
from catalog.stores.admin.access import is_superuser, write_audit_entry
from catalog.stores.admin.actions import AdminAction, render_admin_page
from catalog.stores.admin.base import StoreAdmin
from catalog.stores.admin.display import (
    Facts,
    Notice,
    Panel,
    badge,
    code,
    column,
    format_time,
    list_url,
    time_column,
    url_of,
)
from catalog.stores.admin.forms import ActionForm, RowForm, datetime_field, show_refusal
from catalog.stores.brand import DEFAULT_COLOR, MAX_LOGO_BYTES, Brand
from catalog.stores.models import Allowed, Store, default_portal_allows
from catalog.stores.stores import create_store, update_store

SETTINGS_SECTIONS = {
    "Seller": ("name", "address", "country", "tax_id", "support_email"),
    "Invoices": (
        "invoice_prefix",
        "reverse_charge",
        "e_invoices",
        "final_base_fee",
        "grace_hours",
        "review_above",
    ),
    "Collection": ("retry_hours", "transfer_instructions", "reminder_days"),
    "Brand and portal": ("color", "portal_allows"),
}


class StoreForm(RowForm):
    portal_allows = forms.MultipleChoiceField(
        label="In the portal, customers can",
        required=False,
        choices=Allowed.choices,
        initial=default_portal_allows,
        widget=forms.CheckboxSelectMultiple,
    )
    color = forms.CharField(
        label="Colour",
        required=False,
        max_length=7,
        widget=forms.TextInput({"placeholder": DEFAULT_COLOR}),
        help_text="On the checkout, the portal, emails and PDFs. Such as #0f766e.",
    )
    logo = forms.FileField(
        required=False,
        widget=forms.FileInput({"accept": "image/png,image/jpeg,image/webp"}),
        help_text=f"A PNG, JPEG or WebP of up to {MAX_LOGO_BYTES >> 20} MiB.",
    )


class TaxRateForm(RowForm):
    rate = PercentField()


class ClockForm(ActionForm):
    to = datetime_field("Move it to")


class StripeKeysForm(ActionForm):
    secret_key = forms.CharField(
        max_length=255,
        widget=forms.PasswordInput({"autocomplete": "off"}),
        help_text="It starts with sk_ or rk_.",
    )
    webhook_secret = forms.CharField(
        required=False,
        max_length=255,
        widget=forms.PasswordInput({"autocomplete": "off"}),
        help_text="The endpoint's signing secret. It starts with whsec_. Leave it empty to keep the one that is set.",
    )


class ExportForm(DateRangeForm):
    field_order = ["what", "start", "to"]
    what = forms.ChoiceField(choices=[(name, name.replace("-", " ").capitalize()) for name in EXPORTS])
    major = forms.BooleanField(
        label="Amounts in major units", required=False, help_text="19.70 rather than 1970, for a spreadsheet."
    )


def _mode_badge(store: Store) -> str:
    return badge("SANDBOX") if store.sandbox else badge("ACTIVE", "Live")


@admin.register(Store)
class StoreSettingsAdmin(StoreAdmin):
    """The page of the `Store` model itself: its settings, Stripe keys, sandbox clock and exports."""

    store_path = "pk"
    form = StoreForm
    list_display = [
        "name",
        column("Mode", _mode_badge),
        "public_id",
        time_column("Clock stopped at", "clock"),
    ]
    search_fields = ["name", "=public_id"]

    def has_add_permission(self, request: HttpRequest) -> bool:
        return is_superuser(request)

    def get_fieldsets(self, request: HttpRequest, obj: Store | None = None) -> list[Any]:
        if obj and not self.has_change_permission(request, obj):
            return [(title, {"fields": fields}) for title, fields in SETTINGS_SECTIONS.items()]
        extra = {"Brand and portal": ["logo"]}
        if obj is None:
            extra["Seller"] = ["sandbox"]
        # The first invoice number can be chosen only until an invoice has been issued.
        if obj is None or obj.next_invoice_number == obj.first_invoice_number:
            extra["Invoices"] = ["first_invoice_number"]
        return [
            (title, {"fields": [*fields, *extra.get(title, ())]})
            for title, fields in SETTINGS_SECTIONS.items()
        ]

    def get_changeform_initial_data(self, request: HttpRequest) -> dict[str, Any]:
        return {"retry_hours": Store().retry_hours}

    def get_urls(self) -> list[URLPattern]:
        return [
            self.extra_url("reports/<name>/", report_page, "report"),
            self.extra_url("<object_id>/export/", self.export_view, "export"),
            *super().get_urls(),
        ]

    def create(self, request: HttpRequest, fields: dict[str, Any]) -> Store:
        logo = fields.pop("logo")
        store = create_store(**fields)
        return self.update(request, store, {"logo": logo}) if logo else store

    def url_after_adding(self, row: Store) -> str:
        return f"{reverse('admin:index')}?store={row.pk}"

    def update(self, request: HttpRequest, store: Store, changes: dict[str, Any]) -> Store:
        logo = {"logo": changes["logo"].read(MAX_LOGO_BYTES + 1)} if "logo" in changes else {}
        return update_store(store, **changes | logo)

    def panels(self, request: HttpRequest, row: Store) -> Iterator[Panel]:
        clock = f"{format_time(row.now())} UTC, {'standing still' if row.clock else 'following real time'}"
        logo_path = Brand.of(row).logo_path
        logo = format_html('<img class="mb-logo" src="{}" alt="The logo">', logo_path) if logo_path else None
        portal = code(absolute_url("portal", row.public_id))
        yield Facts(
            "Store",
            {
                "Id": code(row.public_id),
                "Mode": _mode_badge(row),
                "Clock": clock,
                "Customer portal": portal,
                "Logo": logo,
            },
        )
        for incident in GatewayIncident.objects.filter(store=row).order_by("pk"):
            yield Notice(f"Since {format_time(incident.since)}: {incident}", "bad")
        if not row.sandbox:
            account = StripeAccount.objects.filter(store=row).first()
            keys = "None: this store cannot charge cards yet"
            webhook_secret = last_reconciled = None
            if account:
                keys = "Live mode" if account.livemode else "Test mode"
                webhook_secret = (
                    "Set"
                    if account.webhook_secret
                    else "Not set: refunds and disputes reach us only once a day"
                )
                last_reconciled = format_time(account.reconciled_at) if account.reconciled_at else "Not yet"
            yield Facts(
                "Stripe",
                {
                    "Keys": keys,
                    "Webhook URL": code(absolute_url("stripe-webhook", row.public_id)),
                    "Webhook secret": webhook_secret,
                    "Last reconciled": last_reconciled,
                },
            )

    def links(self, request: HttpRequest, row: Store) -> Iterator[tuple[str, str]]:
        yield "Export CSV", url_of(row, "export")
        yield "Outbox", list_url("subscriptions_email", store=row.pk)

    def row_actions(self, request: HttpRequest, row: Store) -> Iterator[AdminAction]:
        def move_clock(to: datetime) -> str:
            return f"It is now {format_time(advance_clock(row, to))} in {row}."

        def connect(secret_key: str, webhook_secret: str) -> str:
            connect_stripe(row, secret_key, webhook_secret)
            return "The keys are saved. Test the connection to see that Stripe accepts them."

        def test_connection() -> str:
            """Checks the Stripe key, and retries whatever a gateway incident had blocked.

            An incident that is still open afterwards is reported as an error.
            """
            answer = stripe_gateway(row).test_connection()
            close_incident_if_resolved(row.pk, GatewayIncident.Work.CHARGE)
            retry_waiting_work(row.pk, row.now())
            if incident := GatewayIncident.objects.filter(store=row).first():
                reason = incident.reason.rstrip(".")
                raise WrongState(f"{answer} But it last said: {reason}. Whatever waits is being tried again")
            return answer

        def remove_logo() -> None:
            update_store(row, logo=None)

        yield void_time_range_action(row)
        if row.logo_digest:
            yield AdminAction(
                "logo",
                "Remove the logo",
                lambda: "Pages, emails and PDFs then show the name alone.",
                remove_logo,
            )
        if row.sandbox:
            clock_text = (
                f"It is {format_time(row.now())} here. Whatever falls due on the way is billed, "
                "and the clock then stands still. It cannot go back."
            )
            in_a_month = whole_second(row.now()) + timedelta(days=31)
            yield AdminAction(
                "clock", "Advance the clock", lambda: clock_text, move_clock, ClockForm, {"to": in_a_month}
            )
        else:
            keys_text = (
                "The keys are kept encrypted and never shown again. "
                "Saved cards work only in the Stripe account that holds them."
            )
            yield AdminAction("stripe", "Set Stripe keys", lambda: keys_text, connect, StripeKeysForm)
            yield AdminAction(
                "test",
                "Test connection",
                lambda: (
                    "It asks Stripe about the key and its account. Charges that wait for Stripe are then tried again."
                ),
                test_connection,
            )

    def export_view(self, request: HttpRequest, object_id: str) -> HttpResponseBase:
        """Serves the CSV export form. A link with `?what=` downloads the file without showing the form."""
        store = self.get_row_or_404(request, object_id)
        form = ExportForm(request.POST or (request.GET if "what" in request.GET else None))
        if form.is_valid():
            what, start, end = (form.cleaned_data[name] for name in ("what", "start", "to"))
            try:
                options = {name: form.cleaned_data[name] for name in ("major", "zone")}
                chunks = export_csv(what, store, start, end, **options)
                write_audit_entry(request, store.pk, f"exported {what}", store)
                return csv_response(what, chunks)
            except Refusal as refusal:
                show_refusal(form, refusal)
        explanation = "Documents go by their date of issue, and payments and events by their time."
        context = {"form": form, "explanation": explanation, "submit": "Download", "back": url_of(store)}
        return render_admin_page(
            request, "Export CSV", "admin/form.html", opts=self.opts, original=store, **context
        )


@admin.register(TaxRate)
class TaxRateAdmin(StoreAdmin):
    form = TaxRateForm
    list_display = [
        column("Country", lambda row: dict(country_choices()).get(row.country, row.country), "country"),
        "region",
        column("Rate", lambda row: f"{decimal_text(row.rate * 100)}%", "rate"),
    ]
    list_select_related = ["store"]
    ordering = ("country", "region")

    def get_fields(self, request: HttpRequest, obj: TaxRate | None = None) -> list[str]:
        return ["rate"] if obj else ["store", "country", "region", "rate"]

    def create(self, request: HttpRequest, fields: dict[str, Any]) -> TaxRate:
        return set_tax_rate(**fields)

    def url_after_adding(self, row: TaxRate) -> str:
        return list_url("billing_taxrate")

    def update(self, request: HttpRequest, row: TaxRate, changes: dict[str, Any]) -> TaxRate:
        return set_tax_rate(row.store, row.country, row.region, changes.get("rate", row.rate))

    def remove(self, row: TaxRate) -> None:
        remove_tax_rate(row.store, row.country, row.region)
