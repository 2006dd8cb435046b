from catalog.stores.admin import access_pages  # noqa: F401
