"""The admin pages for file imports and rejected events."""

from usage.admin import imports, rejections  # noqa: F401
