"""The routes of PaymentKit's API, which are mounted under `/api/{account_id}/`."""

from django.urls import path

from billing.compat.paymentkit import (
    customers,
    invoices,
    items,
    meters,
    payment_methods,
    prices,
    products,
    subscriptions,
)

urlpatterns = [
    path("meter-events/batch", meters.EventBatch.as_view()),
    path("meter-events", meters.OneEvent.as_view()),
    path("meters", meters.Meters.as_view()),
    path("meters/<meter_id>", meters.MeterDetail.as_view()),
    path("meters/<meter_id>/deactivate", meters.Deactivate.as_view()),
    path("meters/<meter_id>/reactivate", meters.Reactivate.as_view()),
    path("meters/<meter_id>/usage-summary", meters.UsageSummary.as_view()),
    path("customers", customers.Customers.as_view()),
    path("customers/<customer_id>", customers.CustomerDetail.as_view()),
    path("customers/<customer_id>/credit-balance", customers.CreditBalance.as_view()),
    path(
        "payments/payment_methods/by_customer/<customer_id>", payment_methods.CustomerPaymentMethods.as_view()
    ),
    path("payments/payment_methods/<payment_method_id>", payment_methods.PaymentMethodDetail.as_view()),
    path("products", products.Products.as_view()),
    path("products/<product_id>", products.ProductDetail.as_view()),
    path("products/<product_id>/prices", prices.ProductPrices.as_view()),
    path("prices", prices.Prices.as_view()),
    path("prices/<price_id>", prices.PriceDetail.as_view()),
    path("subscriptions", subscriptions.Subscriptions.as_view()),
    path("subscriptions/by-customer/<customer_id>", subscriptions.CustomerSubscriptions.as_view()),
    path("subscriptions/<subscription_id>/items", items.SubscriptionItems.as_view()),
    path("subscriptions/<subscription_id>", subscriptions.SubscriptionDetail.as_view()),
    path("subscriptions/<subscription_id>/cancel", subscriptions.Cancel.as_view()),
    path("subscriptions/<subscription_id>/cancel_at_period_end", subscriptions.CancelAtPeriodEnd.as_view()),
    path("subscriptions/<subscription_id>/pause", subscriptions.Pause.as_view()),
    path("subscriptions/<subscription_id>/resume", subscriptions.Resume.as_view()),
    path("subscriptions/<subscription_id>/usage", subscriptions.SubscriptionUsage.as_view()),
    path("subscriptions/<subscription_id>/preview", invoices.SubscriptionPreview.as_view()),
    path("subscriptions/<subscription_id>/invoices", invoices.SubscriptionInvoices.as_view()),
    path("invoices", invoices.Invoices.as_view()),
    path("invoices/<invoice_id>", invoices.InvoiceDetail.as_view()),
    path("invoices/<invoice_id>/collect", invoices.Collect.as_view()),
]
