"""Sequence numbers, which put everything that a bill depends on into one order. Their columns are called
`step`.

Timestamps cannot give that order: a sandbox's clock stands still, and two hosts' clocks differ. So dated
terms, periods, documents and ledger entries each take a number from the sequence that gives events their ids.
A customer's numbers are taken under that customer's lock, so they rise in the order in which things happened.
"""

from django.db import models

from catalog.foundation.database.prepared_sql import fetch

_NEXT = "nextval('usage_event_id_seq')"


class NextSequenceNumber(models.Func):
    """The SQL expression that takes the next sequence number."""

    template = _NEXT
    output_field = models.BigIntegerField()


def sequence_number_field() -> "models.BigIntegerField[int | None, int | None]":
    """Returns the field for a row's sequence number. It is null on rows that version 0.1.0 wrote."""
    return models.BigIntegerField(null=True, db_default=NextSequenceNumber(), editable=False)


def next_sequence_number() -> int:
    return int(fetch(f"SELECT {_NEXT}", {})[0][0])
