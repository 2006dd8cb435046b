"""Reports one subscription's usage in batches. Sending a batch again never bills it twice.

    reporter = Reporter("https://billing.example.com", store_id, token, subscription_id)
    reporter.record("input_tokens", 1500, external_id=request_id)
    reporter.flush()  # Every few seconds from one thread, and at shutdown.

The buffer is in memory, so what was recorded since the last flush is lost in a crash.
"""

import http.client
import json
import logging
import time
import urllib.error
import urllib.request
import uuid
from collections import deque
from datetime import UTC, datetime
from typing import Any


class Reporter:
    def __init__(self, host: str, store_id: str, token: str, subscription_id: str) -> None:
        self.url = f"{host}/v2/core/stores/{store_id}/usage"
        self.subscription_id = subscription_id
        self.headers = {"Authorization": f"Bearer {token}", "Content-Type": "application/json"}
        self.buffer: deque[dict[str, Any]] = deque()

    def record(self, event_name: str, quantity: int, external_id: str | None = None) -> None:
        event = {"event_name": event_name, "quantity": quantity, "event_at": datetime.now(UTC).isoformat()}
        self.buffer.append(event | {"external_id": external_id or str(uuid.uuid4())})

    def flush(self) -> None:
        """If it raises, the events are still in the buffer for the next call."""
        while batch := [self.buffer[index] for index in range(min(100, len(self.buffer)))]:
            for rejected in self._send(batch)["rejected"]:
                logging.error("Not billed: %s: %s", batch[rejected["index"]], rejected["reason"])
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
                pass  # It may or may not have arrived. The ids make either case safe.
            time.sleep(pause)
        raise ConnectionError("Meterbook did not acknowledge the batch")
