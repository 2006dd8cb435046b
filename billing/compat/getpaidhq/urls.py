from django.urls import path

from billing.compat.getpaidhq import customers, invoices, orders, prices, products, subscriptions, usage

urlpatterns = [
    path("usage/ingest", usage.Ingest.as_view()),
    path("meters", usage.Meters.as_view()),
    path("meters/<meter_id>", usage.MeterDetail.as_view()),
    path("customers", customers.Customers.as_view()),
    path("customers/<customer_id>", customers.CustomerDetail.as_view()),
    path("customers/<customer_id>/payment-methods", customers.PaymentMethods.as_view()),
    path("payment-methods/<payment_method_id>", customers.PaymentMethodDetail.as_view()),
    path("products", products.Products.as_view()),
    path("products/<product_id>", products.ProductDetail.as_view()),
    path("products/<product_id>/variants", products.Variants.as_view()),
    path("variants/<variant_id>", products.VariantDetail.as_view()),
    path("variants/<variant_id>/prices", products.VariantPrices.as_view()),
    path("prices", prices.Prices.as_view()),
    path("prices/<price_id>", prices.PriceDetail.as_view()),
    path("orders", orders.Orders.as_view()),
    path("orders/<order_id>", orders.OrderDetail.as_view()),
    path("orders/<order_id>/complete", orders.Complete.as_view()),
    path("orders/<order_id>/subscriptions", orders.OrderSubscriptions.as_view()),
    path("subscriptions", subscriptions.Subscriptions.as_view()),
    path("subscriptions/<subscription_id>", subscriptions.SubscriptionDetail.as_view()),
    path("subscriptions/<subscription_id>/cancel", subscriptions.Cancel.as_view()),
    path("subscriptions/<subscription_id>/pause", subscriptions.Pause.as_view()),
    path("subscriptions/<subscription_id>/resume", subscriptions.Resume.as_view()),
    path("subscriptions/<subscription_id>/usage", usage.SubscriptionUsage.as_view()),
    path("subscriptions/<subscription_id>/invoices", invoices.SubscriptionInvoices.as_view()),
    path("invoices", invoices.Invoices.as_view()),
    path("invoices/<invoice_id>", invoices.InvoiceDetail.as_view()),
]
