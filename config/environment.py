"""Reads settings from the environment. Each parser raises ValueError, and `setting` names the one
at fault.
"""

import os
import re
from collections.abc import Callable
from email.utils import parseaddr
from typing import Any, TypeVar
from urllib.parse import urlsplit

import environ

from config.installation.data_folder import StartupError

T = TypeVar("T")

SHORTEST_KEY = 32


def setting(name: str, read: Callable[[str], T], default: str) -> T:
    try:
        return read(os.environ.get(name) or default)
    except ValueError as error:
        raise StartupError(f"The setting {name} is wrong: {error}.") from None


def count(text: str) -> int:
    if not text.isdecimal():
        raise ValueError(f"expected a whole number, got {text!r}")
    return int(text)


def positive(text: str) -> int:
    if count(text) == 0:
        raise ValueError("it must be at least 1")
    return int(text)


def archive_days(text: str) -> int:
    if not 90 <= count(text) <= 36_500:
        raise ValueError("it must be from 90 to 36500")
    return int(text)


def archive_place(text: str) -> str:
    if text and not text.startswith(("/", "s3://")):
        raise ValueError("expected a folder's whole path, or s3://bucket/prefix")
    return text


def flag(text: str) -> bool:
    if text.lower() not in {*environ.Env.BOOLEAN_TRUE_STRINGS, "false", "off", "no", "n", "0"}:
        raise ValueError(f"expected true or false, got {text!r}")
    return text.lower() in environ.Env.BOOLEAN_TRUE_STRINGS


def key(text: str) -> str:
    if 0 < len(text) < SHORTEST_KEY:
        raise ValueError(f"it must have at least {SHORTEST_KEY} characters; `openssl rand -hex 32` makes one")
    return text


def keys(text: str) -> list[str]:
    return [each.strip() for each in text.split(",") if each.strip()]


def hosts(text: str) -> list[str]:
    if "/" in text:
        raise ValueError("expected host names with no scheme or path, such as billing.example.com")
    return [name.strip() for name in text.split(",") if name.strip()]


def sender(text: str) -> str:
    if text and "@" not in parseaddr(text)[1].strip("@"):
        raise ValueError(f"expected an email address, got {text!r}")
    return text


def url_with(*schemes: str) -> Callable[[str], str]:
    def read(text: str) -> str:
        # The message leaves the value out, since a URL may hold a password.
        if urlsplit(text).scheme not in schemes:
            raise ValueError("it must start with " + " or ".join(f"{scheme}://" for scheme in schemes))
        try:
            _ = urlsplit(text).port
        except ValueError:
            raise ValueError(
                "its port is not a number; percent-encode any /, # or ? in its password"
            ) from None
        return text

    return read


def origin(text: str) -> str:
    parts = urlsplit(url_with("https", "http")(text))
    if not parts.hostname or parts.path.strip("/") or parts.query:
        raise ValueError("expected an address with no path, such as https://billing.example.com")
    return text.rstrip("/")


def database(text: str) -> dict[str, Any]:
    config: dict[str, Any] = environ.Env.db_url_config(url_with("postgresql", "postgres")(text))
    options = config.setdefault("OPTIONS", {})
    config["HOST"] = options.pop("host", config.get("HOST"))
    return config


def mail_server(text: str) -> dict[str, Any]:
    if not text:
        return {}
    url = url_with("smtp", "smtp+tls", "smtp+ssl", "smtps")(text)
    # The library would take smtps:// for STARTTLS.
    config: dict[str, Any] = environ.Env.email_url_config(re.sub("(?i)^smtps:", "smtp+ssl:", url))
    return config
