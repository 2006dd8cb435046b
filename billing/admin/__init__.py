"""The admin pages of the `billing` package. Importing a module here registers its pages with Django."""

from billing.admin import display_names, stores  # noqa: F401
from billing.admin.logins import invitations  # noqa: F401
from billing.admin.metering import events  # noqa: F401
from billing.admin.money import audit_differences, invoices, payments  # noqa: F401
from billing.admin.pricing import products, rate_edits  # noqa: F401
from billing.admin.subscribers import customers, subscriptions  # noqa: F401
