"""Counts a file's equal rows, in a bounded amount of memory however long the file is."""

import sqlite3
from base64 import b64encode

import msgspec

MAX_IN_MEMORY = 100_000
# The size in bytes of the bitmap `marks`.
MARKS = 1 << 24
_ADD = "INSERT OR REPLACE INTO seen SELECT key, value FROM json_each(?) ORDER BY key"


class OccurrenceCounter:
    """Counts how often each key has been seen. Recent keys are in memory, and the rest in a temporary
    database.
    """

    def __init__(self) -> None:
        self.latest: dict[bytes, int] = {}
        # A Bloom filter with one hash. Each key on disk has set a bit, so most new keys need no lookup there.
        self.marks = bytearray()
        self.database = sqlite3.connect("", check_same_thread=False)
        self.database.execute("CREATE TABLE seen (key TEXT PRIMARY KEY, times INTEGER) WITHOUT ROWID")

    def count(self, key: bytes) -> int:
        """Counts the key once more, and returns how often it has now been seen."""
        times = self.latest[key] = (self.latest.get(key) or self._on_disk(key)) + 1
        if len(self.latest) >= MAX_IN_MEMORY:
            self._spill()
        return times

    def _on_disk(self, key: bytes) -> int:
        mark = hash(key)
        if not (self.marks and self.marks[(mark >> 3) % MARKS] >> (mark & 7) & 1):
            return 0
        found = self.database.execute(
            "SELECT times FROM seen WHERE key = ?", [b64encode(key).decode()]
        ).fetchone()
        return found[0] if found else 0

    def _spill(self) -> None:
        """Moves the counts from memory to disk."""
        marks = self.marks = self.marks or bytearray(MARKS)
        for mark in map(hash, self.latest):
            marks[(mark >> 3) % MARKS] |= 1 << (mark & 7)
        # They are sent as one JSON value, since SQLite takes rows from Python slowly. JSON has the keys in
        # Base64.
        self.database.execute(_ADD, [msgspec.json.encode(self.latest).decode()])
        self.latest.clear()

    def close(self) -> None:
        self.database.close()
