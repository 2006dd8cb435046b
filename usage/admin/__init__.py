from usage.admin import imports, rejections  # noqa: F401
