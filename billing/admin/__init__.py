from billing.admin import audits, customers, events, invoices, payments, products, stores, subscriptions  # noqa: F401
