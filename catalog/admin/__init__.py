"""The admin pages for coupons, meters and prices."""

from catalog.admin import coupons, meters, prices  # noqa: F401
