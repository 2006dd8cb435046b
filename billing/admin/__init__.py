from billing.admin import customers, events, invoices, payments, products, stores, subscriptions  # noqa: F401
