from typing import Annotated

from django.utils.text import slugify
from msgspec import UNSET, Meta, UnsetType

from catalog.stores.api.endpoints import endpoint
from catalog.stores.api.store_api import StoreApiView
from catalog.stores.api.types import CamelAnswer, CamelBody, Email, Money, Timestamp, given, stamp
from catalog.stores.brand import Brand
from catalog.stores.models import USUAL_PREFIX, Allowed, Store
from catalog.stores.stores import LONGEST_REMINDING_DAYS, update_store
from catalog.stores.tokens import Scope

Days = Annotated[int, Meta(ge=1, le=LONGEST_REMINDING_DAYS, description="After an invoice was due.")]


class StoreChanges(CamelBody):
    name: str | UnsetType = UNSET
    address: str | UnsetType = UNSET
    tax_id: str | UnsetType = UNSET
    support_email: Email | UnsetType = UNSET
    transfer_instructions: str | UnsetType = UNSET
    retry_hours: Annotated[list[int], Meta(max_length=20)] | UnsetType = UNSET
    final_base_fee: bool | UnsetType = UNSET
    grace_hours: Annotated[int, Meta(ge=0, le=168)] | UnsetType = UNSET
    review_above: Money | UnsetType | None = UNSET
    country: Annotated[str, Meta(max_length=2)] | UnsetType = UNSET
    reverse_charge: bool | UnsetType = UNSET
    invoice_prefix: Annotated[str, Meta(max_length=20)] | UnsetType = UNSET
    next_invoice_number: Annotated[int, Meta(ge=1, le=10**15)] | UnsetType = UNSET
    e_invoices: bool | UnsetType = UNSET
    reminder_days: Annotated[list[Days], Meta(max_length=20)] | Days | UnsetType | None = UNSET
    portal_allows: Annotated[list[Allowed], Meta(max_length=20)] | UnsetType = UNSET
    color: Annotated[str, Meta(max_length=7, description="Such as #0f766e.")] | UnsetType = UNSET
    logo: Annotated[bytes, Meta(description="A PNG, JPEG or WebP of up to 1 MiB.")] | UnsetType | None = UNSET


class StoreAnswer(CamelAnswer):
    id: str
    name: str
    sandbox: bool
    now: Timestamp
    address: str
    tax_id: str
    support_email: str
    transfer_instructions: str
    retry_hours: list[int]
    final_base_fee: bool
    grace_hours: int = 0
    review_above: int | None = None
    country: str = ""
    reverse_charge: bool = False
    invoice_prefix: str = USUAL_PREFIX
    next_invoice_number: int = 1
    e_invoices: bool = False
    reminder_days: list[int] = []
    portal_allows: list[str] = []
    color: str = ""
    logo_url: str | None = None
    # Pandabase's names.
    title: str = ""
    handle: str = ""


def present_store(store: Store) -> StoreAnswer:
    settings = {name: getattr(store, name) for name in StoreChanges.__struct_fields__ if name != "logo"}
    settings |= {
        "title": store.name,
        "handle": slugify(store.name),
        "logo_url": Brand.of(store).logo_url or None,
    }
    return StoreAnswer(id=store.public_id, sandbox=store.sandbox, now=stamp(store.now()), **settings)


class StoreDetail(StoreApiView):
    @endpoint(Scope.STORE_READ)
    def get(self) -> StoreAnswer:
        """Read the store's settings and time"""
        return present_store(self.store)

    @endpoint(Scope.STORE_WRITE)
    def patch(self, body: StoreChanges) -> StoreAnswer:
        """Change the store's settings"""
        changes = given(body)
        if not isinstance(days := changes.get("reminder_days", []), list):
            changes["reminder_days"] = [days] if days else []
        return present_store(update_store(self.store, **changes))
