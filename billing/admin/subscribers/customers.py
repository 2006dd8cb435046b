"""The admin page for customers, with its actions for account credit, cards, subscribing and erasure."""

from collections.abc import Iterator
from datetime import datetime
from functools import partial
from typing import Any

from django import forms
from django.contrib import admin
from django.http import HttpRequest

from billing.admin.metering.voiding import void_matching_events_action
from billing.admin.tables import MAX_TABLE_ROWS, invoices_table
from billing.gateways.sandbox import SANDBOX_CARDS
from billing.invoicing.ledger import credit_balances, grant_credit, revoke_credit, usable_credit
from billing.invoicing.signup import Signup
from billing.models import LedgerEntry
from billing.notices.links import sign_in_url
from billing.privacy.erasure import erase_customer
from billing.selling import lifecycle
from billing.selling.cards import remove_card, set_sandbox_card
from billing.selling.customers import edit_customer
from catalog.currencies import money
from catalog.forms.amounts import CurrencyField, MoneyField
from catalog.forms.places import CountryField, RegionField
from catalog.products import undeleted_products
from catalog.stores.admin.actions import AdminAction
from catalog.stores.admin.base import StoreAdmin
from catalog.stores.admin.display import (
    Facts,
    Panel,
    Table,
    anchor,
    badge,
    code,
    column,
    format_time,
    link,
    list_url,
    time_column,
)
from catalog.stores.admin.forms import ActionForm, RowForm, datetime_field
from subscriptions.customers import create_customer
from subscriptions.models import Card, Customer
from subscriptions.offers import make_offer
from subscriptions.parties import Address

ADDRESS_FIELDS = ("line1", "line2", "city", "postal_code", "country", "region")
DETAIL_FIELDS = (
    "email",
    "first_name",
    "last_name",
    "company",
    "billing_email",
    "invoice_emails",
    "tax_id",
    "tax_exempt",
    "tax_exempt_reason",
    "external_id",
)


class CustomerForm(RowForm):
    line1 = forms.CharField(label="Address", required=False, max_length=256)
    line2 = forms.CharField(label="Address, line 2", required=False, max_length=256)
    city = forms.CharField(required=False, max_length=256)
    postal_code = forms.CharField(required=False, max_length=256)
    country = CountryField(required=False, help_text="It sets the tax.")
    region = RegionField(label="State or region")

    def stored_values(self) -> dict[str, Any]:
        return dict(self.instance.address_fields)


def _with_address(fields: dict[str, Any], before: dict[str, str]) -> dict[str, Any]:
    """Returns the form's values with the separate address fields combined into one `address`.

    An edit passes only the fields that changed, so `before` supplies the rest of the address.
    """
    address = Address(**before | {name: fields[name] for name in ADDRESS_FIELDS if name in fields})
    return {name: value for name, value in fields.items() if name not in ADDRESS_FIELDS} | {
        "address": address
    }


class GrantCreditForm(ActionForm):
    amount = MoneyField()
    currency = CurrencyField()
    expires_at = datetime_field("Expires", required=False, help_text="Empty means never.")
    note = forms.CharField(required=False, max_length=256)


class GrantField(forms.ModelChoiceField[LedgerEntry]):
    def label_from_instance(self, grant: LedgerEntry) -> str:
        return f"{money(grant.amount, grant.currency)} of {format_time(grant.at)} {grant.note}"


class RevokeCreditForm(ActionForm):
    grant = GrantField(LedgerEntry.objects.none())
    note = forms.CharField(required=False, max_length=256)


class RemoveCardForm(ActionForm):
    card = forms.ModelChoiceField(Card.objects.none())


class SubscribeForm(ActionForm):
    product = forms.ModelChoiceField(undeleted_products().none())
    quantity = forms.IntegerField(initial=1, min_value=1, max_value=100_000)
    amount = MoneyField(
        label="Negotiated fee", required=False, help_text="For each seat. Empty means the product's."
    )
    by_transfer = forms.BooleanField(label="Paid by transfer", required=False)
    coupon_code = forms.CharField(required=False)


class SandboxCardForm(ActionForm):
    payment_method = forms.ChoiceField(
        label="The card", choices=[(name, what) for name, (_, what) in SANDBOX_CARDS.items()]
    )


def subscribable_products(store_id: int) -> Any:
    """Returns the store's products that are on sale and have a billing interval."""
    return undeleted_products().filter(store=store_id, status="ACTIVE").exclude(interval="")


@admin.register(Customer)
class CustomerAdmin(StoreAdmin):
    form = CustomerForm
    list_display = [
        column("Customer", str),
        "email",
        column("Country", lambda customer: customer.address.country or "—"),
        time_column("Since", "created_at"),
    ]
    list_select_related = ["store"]
    search_fields = ["email", "first_name", "last_name", "company", "=public_id", "=external_id"]

    def has_change_permission(self, request: HttpRequest, obj: Any = None) -> bool:
        return super().has_change_permission(request, obj) and not (obj and obj.erased_at)

    def get_fieldsets(self, request: HttpRequest, obj: Customer | None = None) -> list[Any]:
        details = [("Details", {"fields": [*DETAIL_FIELDS] if obj else ["store", *DETAIL_FIELDS]})]
        address = [("Billing address", {"fields": list(ADDRESS_FIELDS)})]
        return details + address if self.has_change_permission(request, obj) else details

    def create(self, request: HttpRequest, fields: dict[str, Any]) -> Customer:
        return create_customer(**_with_address(fields, {}))

    def update(self, request: HttpRequest, customer: Customer, changes: dict[str, Any]) -> Customer:
        return edit_customer(customer, **_with_address(changes, customer.address_fields))

    def panels(self, request: HttpRequest, row: Customer) -> Iterator[Panel]:
        balances = credit_balances(row, row.store.now())
        credit = " and ".join(money(amount, currency) for currency, amount in balances.items())
        facts = {
            "Id": code(row.public_id),
            "Store": row.store,
            "Erased": row.erased_at and format_time(row.erased_at),
            "Address": ", ".join(row.address.lines()) or None,
        }
        yield Facts(
            str(row), facts | {"Default card": row.default_card or "None", "Credit balance": credit or "None"}
        )
        subscriptions = [
            (
                link(subscription, subscription.product),
                badge(subscription.status),
                format_time(subscription.started_at),
            )
            for subscription in row.subscriptions.select_related("product").order_by("-pk")[:MAX_TABLE_ROWS]
        ]
        link_to_all = anchor(list_url("subscriptions_subscription", customer=row.pk), "All")
        yield Table(
            "Subscriptions", ["Product", "Status", "Started"], subscriptions, more=link_to_all, wide=False
        )
        yield invoices_table(row.invoices.all(), customer=row.pk)
        entries = [
            (
                format_time(entry.at),
                entry.get_kind_display(),
                link(entry.invoice),
                entry.note,
                format_time(entry.expires_at) if entry.expires_at else "",
                money(entry.amount, entry.currency),
            )
            for entry in row.ledger.select_related("invoice").order_by("-pk")[:50]
        ]
        if entries:
            yield Table("Ledger", ["When", "What", "Invoice", "Note", "Expires", "Amount"], entries)

    def row_actions(self, request: HttpRequest, row: Customer) -> Iterator[AdminAction]:
        yield void_matching_events_action(request, row)
        if not row.erased_at:
            yield from self._actions_unless_erased(row)

    def links(self, request: HttpRequest, row: Customer) -> Iterator[tuple[str, str]]:
        yield "Events", list_url("usage_event", customer=row.pk)

    def _actions_unless_erased(self, row: Customer) -> Iterator[AdminAction]:
        """Yields the admin actions that only a customer who has not been erased can have."""
        now = row.store.now()

        def grant(amount: int, currency: str, expires_at: datetime | None, note: str) -> str:
            entry = grant_credit(row, amount, currency, now, expires_at=expires_at, note=note)
            return f"{money(entry.amount, entry.currency)} granted."

        def preview_grant(amount: int, currency: str, expires_at: datetime | None, note: str) -> list[Panel]:
            return [
                Facts(
                    "To be granted",
                    {
                        "Amount": money(amount, currency.upper()),
                        "Expires": format_time(expires_at) if expires_at else "Never",
                    },
                )
            ]

        def subscribe(
            product: Any, quantity: int, amount: int | None, by_transfer: bool, coupon_code: str
        ) -> str:
            lifecycle.subscribe(
                row,
                Signup(
                    make_offer(product, quantity),
                    settings={"by_transfer": by_transfer, "agreed_amount": amount},
                ),
                now,
                coupon_code,
            )
            return f"{row} is subscribed to {product}."

        def preview_subscription(
            product: Any, quantity: int, amount: int | None, by_transfer: bool, coupon_code: str
        ) -> list[Panel]:
            fee_per_seat = product.base_amount if amount is None else amount
            fee = money(fee_per_seat * quantity, product.currency)
            due = f"after a trial of {product.trial_days} days" if product.trial_days else "now"
            if product.anchor == "CALENDAR":
                due += ", less for a short first period"
            return [Facts("To be invoiced", {"Base fee": f"{fee} {due}, before any coupon and tax"})]

        def revoke(grant: LedgerEntry, note: str) -> str:
            entry = revoke_credit(grant, now, note)
            return f"{money(-entry.amount, entry.currency)} revoked."

        def erase() -> str:
            erase_customer(row, now)
            return "The customer has been erased."

        def portal_link() -> list[Panel]:
            url = sign_in_url(row)
            return [Facts("Portal", {"Link": anchor(url, url)})]

        def set_card(payment_method: str) -> None:
            set_sandbox_card(row, payment_method, now)

        initial = {"currency": (row.subscriptions.last() or row.store).currency}
        grant_text = "Credit pays invoices before the card is charged. What is left of it can be revoked."
        yield AdminAction(
            "credit",
            "Grant credit",
            lambda: grant_text,
            grant,
            GrantCreditForm,
            initial,
            preview=preview_grant,
        )
        currencies = credit_balances(row, now)
        usable_grant_ids = [pk for currency in currencies for pk in usable_credit(row.pk, currency, now)]
        if usable_grant_ids:
            revoke_text = (
                "What is left of the grant is taken back. Invoices that it has paid stay as they are."
            )
            grants = {"grant": row.ledger.filter(pk__in=usable_grant_ids).order_by("-pk")}
            yield AdminAction(
                "revoke", "Revoke credit", lambda: revoke_text, revoke, RevokeCreditForm, choices=grants
            )
        cards = row.cards.filter(removed_at=None)
        if cards.exists():
            remove_text = (
                "It is never charged again. Subscriptions that have it use the default card, "
                "if there still is one."
            )
            remove = partial(remove_card, now=now)
            yield AdminAction(
                "remove-card",
                "Remove a card",
                lambda: remove_text,
                remove,
                RemoveCardForm,
                choices={"card": cards},
            )
        subscribe_text = (
            "It starts now, and the base fee is collected at once unless the product has a trial."
        )
        products = {"product": subscribable_products(row.store_id)}
        yield AdminAction(
            "subscribe",
            "Subscribe",
            lambda: subscribe_text,
            subscribe,
            SubscribeForm,
            choices=products,
            preview=preview_subscription,
        )
        yield AdminAction(
            "portal",
            "Portal link",
            lambda: f"The link signs anyone in as {row} for the next hour.",
            portal_link,
        )
        if row.store.sandbox:
            yield AdminAction(
                "card",
                "Set test card",
                lambda: "It changes how the saved card behaves, and triggers nothing.",
                set_card,
                SandboxCardForm,
            )
        erase_text = (
            "Their details, cards, event metadata, mail, webhook bodies, stored answers and audit details are cleared. "
            "Issued invoices keep their name and address. This cannot be undone."
        )
        yield AdminAction("erase", "Erase", lambda: erase_text, erase, danger=True)
