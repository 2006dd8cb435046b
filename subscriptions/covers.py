from datetime import datetime

from msgspec import Struct


class Cover(Struct, frozen=True):
    """So much of one item's fee, paid for or to be, from `start` to `end`. A change of items makes them."""

    # In the basis of its invoice line. Empty for the line with the term's own fee.
    id: str
    price_id: int | None
    # What it would cost for a whole term.
    level: int
    start: datetime
    end: datetime
    term_seconds: int
    description: str = ""
    # For the next renewal.
    waiting: bool = False
