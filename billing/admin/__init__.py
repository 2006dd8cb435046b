"""The admin's pages for money. Importing a module registers its pages."""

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
