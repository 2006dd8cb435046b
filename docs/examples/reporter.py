"""Reports one subscription's usage in batches. Sending a batch again never bills it twice.

    reporter = Reporter("https://billing.example.com", store_id, token, subscription_id)
    reporter.record("input_tokens", 1500, external_id=request_id)
    reporter.flush()  # Every few seconds from one thread, and at shutdown.

To lose no usage (docs/first-invoice.md explains each point):

- Set `graceHours` on the store and `"lateEvents": "NEXT_PERIOD"` on the meter. By default, an event that is
  still in the buffer when its period ends is rejected.
- Keep your own record of the usage, because the buffer is in memory. After a crash, record those events
  again with the same `external_id` and `event_at`.
- Pass an `on_rejected` that saves the event and alerts someone. The default only logs it.
"""

import http.client
import json
import logging
import time
import urllib.error
import urllib.request
import uuid
from collections import deque
from collections.abc import Callable
from datetime import UTC, datetime
from typing import Any


def log_rejected(event: dict[str, Any], reason: str) -> None:
    logging.error("Not billed: %s: %s", json.dumps(event), reason)


class Reporter:
    def __init__(
        self,
        host: str,
        store_id: str,
        token: str,
        subscription_id: str,
        on_rejected: Callable[[dict[str, Any], str], None] = log_rejected,
    ) -> None:
        self.url = f"{host}/v2/core/stores/{store_id}/usage"
        self.subscription_id = subscription_id
        self.headers = {"Authorization": f"Bearer {token}", "Content-Type": "application/json"}
        self.on_rejected = on_rejected
        self.buffer: deque[dict[str, Any]] = deque()

    def record(
        self, event_name: str, quantity: int, external_id: str | None = None, event_at: datetime | None = None
    ) -> None:
        """Buffers an event. Its id and time are fixed here, so every attempt sends the same ones."""
        self.buffer.append(
            {
                "event_name": event_name,
                "quantity": quantity,
                "event_at": (event_at or datetime.now(UTC)).isoformat(),
                "external_id": external_id or str(uuid.uuid4()),
            }
        )

    def flush(self) -> None:
        """Sends the buffer. If this raises, unacknowledged events stay there for the next call."""
        while self.buffer:
            batch = [self.buffer[index] for index in range(min(100, len(self.buffer)))]
            for rejected in self._send(batch)["rejected"]:
                self.on_rejected(batch[rejected["index"]], rejected["reason"])
            for _ in batch:
                self.buffer.popleft()

    def _send(self, batch: list[dict[str, Any]], tries: int = 6) -> Any:
        body = json.dumps({"subscription_id": self.subscription_id, "events": batch}).encode()
        for attempt in range(tries):
            pause = 0.25 * 2**attempt
            try:
                with urllib.request.urlopen(
                    urllib.request.Request(self.url, body, self.headers), timeout=30
                ) as answer:
                    return json.load(answer)["data"]
            except urllib.error.HTTPError as error:
                if error.code != 429 and error.code < 500:
                    raise RuntimeError(error.read().decode()) from None
                pause = max(pause, float(error.headers.get("Retry-After", 0)))
            except (OSError, http.client.HTTPException):
                pass  # The batch may or may not have arrived. The ids make either case safe.
            time.sleep(pause)
        raise ConnectionError("Meterbook did not acknowledge the batch")
