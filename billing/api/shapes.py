"""The field types that billing's routes share, across all four APIs."""

from typing import Annotated

from msgspec import Meta

from billing.gateways.sandbox import SANDBOX_CARDS
from catalog.stores.api.types import text

CouponCode = Annotated[str, text(64)]
TaxId = Annotated[str, text(128)]
PaymentMethod = Annotated[str, text(255, 1), Meta(examples=list(SANDBOX_CARDS))]
DaysToPay = Annotated[int, Meta(ge=0, le=365)]
