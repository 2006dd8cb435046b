"""The admin pages of the `billing` package. Importing a module here registers its pages with Django."""

from billing.admin import (  # noqa: F401
    audits,
    customers,
    events,
    invoices,
    names,
    payments,
    products,
    rate_edits,
    stores,
    subscriptions,
)
from billing.admin.logins import invitations  # noqa: F401
