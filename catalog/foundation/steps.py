"""One number line for all that a bill rests on.

Times cannot order these things: a sandbox's clock stands still, and two hosts' clocks differ. So terms, periods,
documents and ledger entries each draw a step from the sequence that gives events their ids. A customer's steps are
drawn under their lock, which makes the order of the steps the order in which things happened.
"""

from django.db import models

from catalog.foundation.fast_sql import fetch

_NEXT = "nextval('usage_event_id_seq')"


class NextStep(models.Func):
    template = _NEXT
    output_field = models.BigIntegerField()


def step_field() -> "models.BigIntegerField[int | None, int | None]":
    """Empty on rows from before terms were dated."""
    return models.BigIntegerField(null=True, db_default=NextStep(), editable=False)


def next_step() -> int:
    return int(fetch(f"SELECT {_NEXT}", {})[0][0])
