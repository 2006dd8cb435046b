from catalog.admin import coupons, meters, prices  # noqa: F401
