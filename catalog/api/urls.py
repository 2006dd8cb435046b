"""The URLs of the Store API's routes for tokens and the catalog."""

from django.urls import path

from catalog.api import coupons, meters, prices, products
from catalog.stores.api import tokens

urlpatterns = [
    path("tokens", tokens.Tokens.as_view()),
    path("tokens/<token_id>", tokens.TokenDetail.as_view()),
    path("tokens/<token_id>/roll-secret", tokens.RollSecret.as_view()),
    path("products", products.Products.as_view()),
    path("products/<product_id>", products.ProductDetail.as_view()),
    path("products/<product_id>/meters", meters.ProductMeters.as_view()),
    path("products/<product_id>/meters/<meter_id>", meters.ProductMeterDetail.as_view()),
    path("products/<product_id>/meters/<meter_id>/pending-rates", meters.MeterPendingRates.as_view()),
    path(
        "products/<product_id>/meters/<meter_id>/pending-rates/<rates_id>",
        meters.MeterPendingRatesDetail.as_view(),
    ),
    path("meters", meters.Meters.as_view()),
    path("meters/<meter_id>", meters.MeterDetail.as_view()),
    path("prices", prices.Prices.as_view()),
    path("prices/<price_id>", prices.PriceDetail.as_view()),
    path("prices/<price_id>/pending-rates", prices.PricePendingRates.as_view()),
    path("prices/<price_id>/pending-rates/<rates_id>", prices.PricePendingRatesDetail.as_view()),
    path("coupons", coupons.Coupons.as_view()),
    path("coupons/<coupon_id>", coupons.CouponDetail.as_view()),
]
