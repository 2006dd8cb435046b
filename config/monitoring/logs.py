"""Formats each log line as a JSON object, with the id of the request that caused it and with no secrets."""

import json
import logging
import re
from contextvars import ContextVar
from datetime import UTC, datetime

request_id: ContextVar[str | None] = ContextVar("request_id", default=None)

# We log no secret ourselves, but a library's message may quote a key, a signed link or a URL's password.
_SECRETS = re.compile(
    r"(\b(?:[sr]k_[a-z]+_|whsec_)|/(?:pay/invoices|enter|sids)/)[^\s'\"/<]+|(://[^\s:/@]*:)[^\s@]+(?=@)"
)


def without_secrets(text: str) -> str:
    return _SECRETS.sub(lambda match: f"{match[1] or match[2]}***", text)


class JsonFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        entry = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname,
            "logger": record.name,
            "message": without_secrets(record.getMessage()),
            "request_id": request_id.get(),
            "exception": without_secrets(self.formatException(record.exc_info)) if record.exc_info else None,
            **getattr(record, "facts", {}),
        }
        return json.dumps({key: value for key, value in entry.items() if value is not None})
