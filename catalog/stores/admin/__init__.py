from catalog.stores.admin import access_pages, audit_log  # noqa: F401
