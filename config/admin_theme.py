"""The admin's look and its sidebar."""

from typing import Any

from django.http import HttpRequest
from django.urls import reverse_lazy

INDIGO = "#eef2ff #e0e7ff #c7d2fe #a5b4fc #818cf8 #6366f1 #4f46e5 #4338ca #3730a3 #312e81 #1e1b4b"
SHADES = (50, *range(100, 1000, 100), 950)


def _on_a_store(request: HttpRequest) -> bool:
    """Tells whether to highlight Stores in the sidebar. The reports' URLs are under the stores' too."""
    return "/stores/store/" in request.path and "/reports/" not in request.path


def _item(title: str, icon: str, model: str, **more: Any) -> dict[str, Any]:
    return {"title": title, "icon": icon, "link": reverse_lazy(f"admin:{model}_changelist"), **more}


SIDEBAR = {
    "": [
        {"title": "Dashboard", "icon": "home", "link": reverse_lazy("admin:index")},
        _item("Customers", "group", "subscriptions_customer"),
        _item("Subscriptions", "autorenew", "subscriptions_subscription"),
        _item("Invoices", "receipt_long", "billing_invoice"),
    ],
    "Catalog": [
        _item("Products", "deployed_code", "catalog_product"),
        _item("Meters", "speed", "catalog_meter"),
        _item("Prices", "sell", "catalog_price"),
        _item("Coupons", "percent", "catalog_coupon"),
    ],
    "Usage": [
        _item("Events", "bolt", "usage_event"),
        _item("Rejected events", "block", "usage_rejection"),
        _item("Imports", "upload_file", "usage_upload"),
    ],
    "Money": [
        _item("Payments", "credit_card", "billing_attempt"),
        _item("Refunds", "undo", "billing_refund"),
        _item("Credit notes", "note", "billing_creditnote"),
        _item("Disputes", "gavel", "billing_dispute"),
        _item("Write-offs", "money_off", "billing_writeoff"),
        _item("Audit differences", "rule", "billing_difference"),
        _item("Stripe mismatches", "compare_arrows", "billing_mismatch"),
        _item("Tax rates", "account_balance", "billing_taxrate"),
    ],
    "Reports": [
        {"title": title, "icon": icon, "link": reverse_lazy("admin:stores_store_report", args=[name])}
        for name, title, icon in (
            ("month", "Close a month", "event_available"),
            ("revenue", "Revenue", "monitoring"),
            ("tax", "Tax", "public"),
            ("receivables", "Receivables", "hourglass_top"),
        )
    ],
    "Developers": [
        _item("Tokens", "key", "stores_token"),
        _item("Webhooks", "webhook", "webhooks_endpoint"),
        _item("Deliveries", "send", "webhooks_delivery"),
        _item("Email outbox", "mail", "subscriptions_email"),
        {"title": "API reference", "icon": "menu_book", "link": "/docs/"},
    ],
    "Settings": [
        _item("Stores", "storefront", "stores_store", active=_on_a_store),
        _item("Operators", "badge", "stores_operator"),
        _item("Logins", "person", "auth_user", permission="catalog.stores.admin.access.is_superuser"),
        _item("Audit log", "history", "stores_auditentry"),
    ],
}

THEME = {
    "SITE_TITLE": "Meterbook",
    "SITE_HEADER": "Meterbook",
    "SITE_URL": None,
    "SITE_ICON": "/static/meterbook/icon.svg",
    "SITE_FAVICONS": [{"rel": "icon", "type": "image/svg+xml", "href": "/static/meterbook/icon.svg"}],
    "SHOW_VIEW_ON_SITE": False,
    "COLORS": {"primary": dict(zip(map(str, SHADES), INDIGO.split(), strict=True))},
    "STYLES": ["/static/meterbook/parts.css", "/static/meterbook/admin.css", "/static/meterbook/shell.css"],
    "SCRIPTS": [f"/static/meterbook/{name}.js" for name in ("admin", "charts", "places")],
    "GLOBAL_CALLBACK": "catalog.stores.admin.access.store_picker_context",
    "DASHBOARD_CALLBACK": "billing.admin.home.dashboard.dashboard_context",
    "SIDEBAR": {"navigation": [{"title": title, "items": items} for title, items in SIDEBAR.items()]},
}
