"""The record from which changes of items are prorated. `billing.invoicing.item_proration` has the rules."""

from datetime import datetime

from msgspec import Struct


class ProrationItem(Struct, frozen=True):
    """A part of one item's fee that has been charged, or will be, for the time from `start` to `end`.

    Changing an item makes these. Going from 2 seats at 1000 to 5 in mid-term leaves two: one with a `level`
    of 2000, which the term's own invoice charged, and one of 3000 for the rest of the term.
    """

    # Also stored in the `basis` of the invoice line that charges it. Empty if the term's own fee line does.
    id: str
    # None for the product's base fee.
    price_id: int | None
    # An amount in minor units: what this part would cost for a whole term, of `term_seconds`.
    level: int
    start: datetime
    end: datetime
    term_seconds: int
    description: str = ""
    # True if it has not been invoiced yet, and waits for the next renewal.
    waiting: bool = False
