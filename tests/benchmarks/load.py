"""Load from wrk and from pgbench, and the rows that it really stores."""

import json
import random
import re
import subprocess
import time
from pathlib import Path

from django.conf import settings

from config.services.postgres import binaries
from tests.benchmarks.data import METADATA, NOW

CONNECTIONS = 32
SUBSCRIPTIONS = 1000
FLOOR = f"""
\\set customer random(1, {SUBSCRIPTIONS})
\\set batch random(1, 1152921504606846975)
INSERT INTO usage_event
    (event_at, received_at, scope, segment_id, meter_id, customer_id, quantity, external_id, metadata)
SELECT '{NOW}', now(), 1, :customer, 1, :customer, 1500,
    'req-' || to_hex(:batch::bigint) || '-' || n, '{json.dumps(METADATA)}'
FROM generate_series(0, 99) n ON CONFLICT DO NOTHING;
"""


def request_for(api, store_id, size, random_ids):
    """The path and the body's template."""
    ids = [f"req-@{'ANY' if random_ids else 'ID'}-{index}" for index in range(size)]
    if api == "store":
        events = [
            {"event_name": "tokens", "quantity": 1500, "event_at": NOW, "metadata": METADATA} for _ in ids
        ]
        path, body = f"/v2/core/stores/{store_id}/usage", {"subscription_id": "@TO"}
    elif api == "paymentkit":
        events = [
            {"event_name": "tokens", "timestamp": NOW, "payload": {"customer_id": "@TO", "value": 1500}}
            for _ in ids
        ]
        path, body = f"/api/{store_id}/meter-events/batch", {}
    elif api == "paylera":
        events = [
            {
                "subscription_id": "@TO",
                "meter": "tokens",
                "quantity": "1500",
                "timestamp": NOW,
                "metadata": METADATA,
            }
            for _ in ids
        ]
        path, body = "/v1/usage/batch", {}
    else:
        events = [
            {
                "customer_id": "@TO",
                "metric_code": "tokens",
                "timestamp": NOW,
                "metadata": {"value": "1500", "region": "eu"},
            }
            for _ in ids
        ]
        path, body = "/api/usage/ingest", {}
    return path, json.dumps(
        body | {"events": [event | {"external_id": i} for event, i in zip(events, ids, strict=True)]}
    )


class Bench:
    def __init__(self, installation, seconds):
        self.installation, self.seconds, self.p99 = installation, seconds, None

    def stored_by(self, run, *, empty=True):
        """Rows really stored a second. `run` returns its own length in seconds."""
        sql = self.installation.sql
        if empty:
            sql("TRUNCATE usage_event, usage_total")
        sql("CHECKPOINT")
        ((before,),) = sql("SELECT coalesce(max(id), 0) FROM usage_event")
        seconds = run()
        return sql("SELECT count(*) FROM usage_event WHERE id > %s", before)[0][0] / seconds

    def floor(self, batches=None):
        script = self.installation.folder / "floor.sql"
        script.write_text(FLOOR)
        options = [
            "-n",
            "-M",
            "prepared",
            "-c",
            str(CONNECTIONS),
            "-j",
            "1",
            *(("-t", str(batches // CONNECTIONS)) if batches else ("-T", str(self.seconds))),
            "-f",
            script,
        ]
        subprocess.run(
            [binaries(settings.HOME) / "pgbench", *options, self.installation.urls["DATABASE_URL"]],
            check=True,
            capture_output=True,
        )
        return self.seconds

    def load(
        self,
        fixture,
        api="store",
        *,
        size=100,
        spread=SUBSCRIPTIONS,
        random_ids=False,
        seconds=None,
    ):
        path, template = request_for(api, fixture.id, size, random_ids)
        by_customer = api in ("paymentkit", "getpaidhq")
        body, addressees = self.installation.folder / "body", self.installation.folder / "addressees"
        body.write_text(template)
        addressees.write_text(
            "\n".join((fixture.customers if by_customer else fixture.subscriptions)[:spread])
        )
        output = subprocess.check_output(
            [
                *("wrk", "-t1", f"-c{CONNECTIONS}", f"-d{seconds or self.seconds}s", "--timeout", "30s"),
                *("-H", f"Authorization: Bearer {fixture.token}", "-H", "Content-Type: application/json"),
                *(
                    "-s",
                    Path(__file__).with_name("load.lua"),
                    f"http://127.0.0.1:{self.installation.port}{path}",
                ),
                *("--", body, addressees, str(random.getrandbits(30))),
            ],
            text=True,
        )
        _, failed, microseconds, p99 = map(int, re.search(r"RESULT (.*)", output)[1].split())
        assert not failed, output
        self.p99 = p99 / 1000
        time.sleep(0.2)  # Lets the last requests commit.
        return microseconds / 1e6
