"""The framework that all admin pages are built on, and the pages for logins, tokens and the audit log."""

from catalog.stores.admin import access_pages, audit_log  # noqa: F401
