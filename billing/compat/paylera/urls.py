"""The routes of Paylera's API, which are mounted under `/v1/`."""

from django.urls import path

from billing.compat.paylera import customers, invoices, plans, subscriptions, usage

urlpatterns = [
    path("usage/batch", usage.EventBatch.as_view()),
    path("usage", usage.OneEvent.as_view()),
    path("customers", customers.Customers.as_view()),
    path("customers/<customer_id>", customers.CustomerDetail.as_view()),
    path("customers/<customer_id>/payment-methods", customers.PaymentMethods.as_view()),
    path("products", plans.Products.as_view()),
    path("products/<code>", plans.ProductDetail.as_view()),
    path("plans", plans.Plans.as_view()),
    path("plans/<code>", plans.PlanDetail.as_view()),
    path("subscriptions", subscriptions.Subscriptions.as_view()),
    path("subscriptions/<subscription_id>", subscriptions.SubscriptionDetail.as_view()),
    path("subscriptions/<subscription_id>/cancel", subscriptions.Cancel.as_view()),
    path("subscriptions/<subscription_id>/usage", usage.SubscriptionUsage.as_view()),
    path("invoices", invoices.Invoices.as_view()),
    path("invoices/<invoice_id>", invoices.InvoiceDetail.as_view()),
    path("invoices/<invoice_id>/pay", invoices.Pay.as_view()),
    path("invoices/<invoice_id>/void", invoices.Void.as_view()),
    path("invoices/<invoice_id>/credit-notes", invoices.CreditNotes.as_view()),
]
