"""The Store API's route for the store's own settings."""

from typing import Annotated

from django.utils.text import slugify
from msgspec import UNSET, Meta, UnsetType

from catalog.stores.api.endpoints import endpoint
from catalog.stores.api.store_api import StoreApiView
from catalog.stores.api.types import CamelAnswer, CamelBody, Email, Money, Timestamp, format_timestamp, given
from catalog.stores.brand import Brand
from catalog.stores.models import DEFAULT_INVOICE_PREFIX, Allowed, Store
from catalog.stores.stores import MAX_REMINDER_DAYS, update_store
from catalog.stores.tokens import Scope

Days = Annotated[int, Meta(ge=1, le=MAX_REMINDER_DAYS, description="Days after an invoice was due.")]


class StoreChanges(CamelBody):
    """The store's settings. A field that is left out stays as it is."""

    name: str | UnsetType = UNSET
    """The seller's name, as customers see it."""
    address: str | UnsetType = UNSET
    """The seller's address, printed on invoices."""
    tax_id: str | UnsetType = UNSET
    """The seller's tax or VAT number, printed on invoices."""
    support_email: Email | UnsetType = UNSET
    """The address for customers' replies, and for notices such as a failing webhook."""
    transfer_instructions: str | UnsetType = UNSET
    """The bank details that are printed on invoices to be paid by transfer."""
    retry_hours: Annotated[list[int], Meta(max_length=20)] | UnsetType = UNSET
    """When a failed payment is retried, in hours after the first failure. The numbers must rise, from 1 to at
    most 2160. A new store has `[24, 48, 72, 96]`.
    """
    final_base_fee: bool | UnsetType = UNSET
    """Whether the final invoice of a subscription that is cancelled at period end has one more base fee. It
    is true in a new store. False turns that fee off for every subscription.
    """
    grace_hours: Annotated[int, Meta(ge=0, le=168)] | UnsetType = UNSET
    """How many hours each renewal's invoice waits after the period's end, for late events. A new
    store has 0.
    """
    review_above: Money | UnsetType | None = UNSET
    """A renewal whose total with tax is above this amount, in minor units, is not issued until you approve
    it. Null turns reviews off.
    """
    country: Annotated[str, Meta(max_length=2)] | UnsetType = UNSET
    """The seller's country, as an ISO 3166 code such as `DE`."""
    reverse_charge: bool | UnsetType = UNSET
    """Whether a buyer in another EU country who gives a VAT number pays no tax. It needs a `country` in the
    EU.
    """
    invoice_prefix: Annotated[str, Meta(max_length=20)] | UnsetType = UNSET
    """The text before an invoice's number. It cannot end in a digit, or be `CN-`. A new store has `INV-`."""
    next_invoice_number: Annotated[int, Meta(ge=1, le=10**15)] | UnsetType = UNSET
    """The number of the first invoice, for continuing another system's numbers. It cannot change once an
    invoice has been issued.
    """
    e_invoices: bool | UnsetType = UNSET
    """Whether each PDF is a Factur-X file that carries its EN 16931 e-invoice. It needs a `country`."""
    reminder_days: Annotated[list[Days], Meta(max_length=20)] | Days | UnsetType | None = UNSET
    """When an unpaid transfer invoice gets a reminder, in days after it was due, such as `[3, 14]`. One
    number means one reminder, and null or `[]` means none.
    """
    portal_allows: Annotated[list[Allowed], Meta(max_length=20)] | UnsetType = UNSET
    """What customers may do in the portal. The list replaces the present one. A new store has `CANCEL` and
    `REACTIVATE`.
    """
    color: Annotated[str, Meta(max_length=7)] | UnsetType = UNSET
    """The brand colour of the checkout, portal, emails and PDFs, such as `#0f766e`."""
    logo: bytes | UnsetType | None = UNSET
    """A PNG, JPEG or WebP of up to 1 MiB, in base 64. Null removes the logo."""


class StoreAnswer(CamelAnswer):
    """A store's settings, and its present time."""

    id: str
    name: str
    sandbox: bool
    """Whether this is a sandbox store, which moves no money and sends no mail."""
    now: Timestamp
    """The store's time. It is real time, unless this is a sandbox whose clock has been set."""
    address: str
    """The seller's address, printed on invoices."""
    tax_id: str
    """The seller's tax or VAT number."""
    support_email: str
    """The address for customers' replies, and for notices to the seller."""
    transfer_instructions: str
    """The bank details that are printed on invoices to be paid by transfer."""
    retry_hours: list[int]
    """When a failed payment is retried, in hours after the first failure."""
    final_base_fee: bool
    """Whether a final invoice has one more base fee. A subscription can also turn that off for itself."""
    grace_hours: int = 0
    """How many hours each renewal's invoice waits for late events."""
    review_above: int | None = None
    """The total, in minor units, above which a renewal waits for approval. Null means never."""
    country: str = ""
    """The seller's ISO 3166 country code, or empty."""
    reverse_charge: bool = False
    """Whether a buyer in another EU country who gives a VAT number pays no tax."""
    invoice_prefix: str = DEFAULT_INVOICE_PREFIX
    """The text before an invoice's number."""
    next_invoice_number: int = 1
    """The number that the next invoice will get."""
    e_invoices: bool = False
    """Whether each PDF carries its EN 16931 e-invoice."""
    reminder_days: list[int] = []
    """When an unpaid transfer invoice gets a reminder, in days after it was due."""
    portal_allows: list[str] = []
    """What customers may do in the portal."""
    color: str = ""
    """The brand colour, such as `#0f766e`, or empty."""
    logo_url: str | None = None
    """The address of the store's logo, or null if it has none."""
    title: str = ""
    """The same as `name`, for compatibility with Pandabase."""
    handle: str = ""
    """The name as a URL slug, for compatibility with Pandabase."""


def present_store(store: Store) -> StoreAnswer:
    settings = {name: getattr(store, name) for name in StoreChanges.__struct_fields__ if name != "logo"}
    settings |= {
        "title": store.name,
        "handle": slugify(store.name),
        "logo_url": Brand.of(store).logo_url or None,
    }
    return StoreAnswer(
        id=store.public_id, sandbox=store.sandbox, now=format_timestamp(store.now()), **settings
    )


class StoreDetail(StoreApiView):
    @endpoint(Scope.STORE_READ)
    def get(self) -> StoreAnswer:
        """Read the store's settings and time"""
        return present_store(self.store)

    @endpoint(Scope.STORE_WRITE)
    def patch(self, body: StoreChanges) -> StoreAnswer:
        """Change the store's settings"""
        changes = given(body)
        days = changes.get("reminder_days", [])
        if not isinstance(days, list):
            changes["reminder_days"] = [days] if days else []
        return present_store(update_store(self.store, **changes))
