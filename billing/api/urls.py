from django.urls import path

from billing.api import (
    checkouts,
    customers,
    invoices,
    orders,
    plan_changes,
    projections,
    sandbox,
    subscriptions,
    tax_rates,
)

public_urlpatterns = [
    path("checkouts", checkouts.Checkouts.as_view()),
    path("checkouts/estimate", checkouts.CheckoutEstimate.as_view()),
    path("checkouts/<checkout_id>/pay", checkouts.PayCheckout.as_view()),
]

urlpatterns = [
    path("customers", customers.Customers.as_view()),
    path("customers/<customer_id>", customers.CustomerDetail.as_view()),
    path("customers/<customer_id>/payment-methods", customers.Cards.as_view()),
    path("customers/<customer_id>/portal-sessions", customers.PortalSessions.as_view()),
    path("customers/<customer_id>/credits", customers.Credits.as_view()),
    path("subscriptions", subscriptions.Subscriptions.as_view()),
    path("subscriptions/<subscription_id>", subscriptions.SubscriptionDetail.as_view()),
    path("subscriptions/<subscription_id>/cancel", subscriptions.Cancel.as_view()),
    path("subscriptions/<subscription_id>/reactivate", subscriptions.Reactivate.as_view()),
    path("subscriptions/<subscription_id>/pause", subscriptions.Pause.as_view()),
    path("subscriptions/<subscription_id>/resume", subscriptions.Resume.as_view()),
    path("subscriptions/<subscription_id>/unpark", subscriptions.Unpark.as_view()),
    path("subscriptions/<subscription_id>/payment-method", subscriptions.SubscriptionCard.as_view()),
    path("subscriptions/<subscription_id>/change", plan_changes.Change.as_view()),
    path("subscriptions/<subscription_id>/change/preview", plan_changes.PreviewChange.as_view()),
    path("subscriptions/<subscription_id>/usage", projections.SubscriptionUsage.as_view()),
    path(
        "subscriptions/<subscription_id>/upcoming-invoice", projections.SubscriptionUpcomingInvoice.as_view()
    ),
    path("subscriptions/<subscription_id>/limits", projections.SubscriptionLimits.as_view()),
    path("subscriptions/<subscription_id>/allowance", projections.SubscriptionAllowance.as_view()),
    path("invoices", invoices.Invoices.as_view()),
    path("invoices/<invoice_id>", invoices.InvoiceDetail.as_view()),
    path("invoices/<invoice_id>/pdf", invoices.InvoicePdf.as_view()),
    path("invoices/<invoice_id>/retry", invoices.RetryInvoice.as_view()),
    path("invoices/<invoice_id>/mark-paid", invoices.MarkPaid.as_view()),
    path("invoices/<invoice_id>/void", invoices.VoidInvoice.as_view()),
    path("invoices/<invoice_id>/reissue", invoices.ReissueInvoice.as_view()),
    path("credit-notes", invoices.CreditNotes.as_view()),
    path("orders", orders.Orders.as_view()),
    path("orders/<order_id>", orders.OrderDetail.as_view()),
    path("orders/<order_id>/refunds", orders.OrderRefunds.as_view()),
    path("refunds", orders.Refunds.as_view()),
    path("refunds/orders/<order_id>", orders.RefundOrder.as_view()),
    path("refunds/<refund_id>", orders.RefundDetail.as_view()),
    path("tax-rates", tax_rates.TaxRates.as_view()),
    path("tax-rates/<country>", tax_rates.CountryTaxRate.as_view()),
    path("sandbox/clock", sandbox.Clock.as_view()),
    path("sandbox/customers/<customer_id>/card", sandbox.SandboxCard.as_view()),
    path("sandbox/charges", sandbox.Charges.as_view()),
    path("sandbox/emails", sandbox.Emails.as_view()),
]
