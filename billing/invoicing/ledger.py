"""Keeps a customer's ledger, which has their account credit and the amounts carried to a later invoice.

Account credit is made of grants. What is left of a grant is its amount plus the entries that point to it. A
carried amount is one that was too small to charge, and belongs to a single subscription.

Entries are only ever added, and every write happens under the customer's lock.
"""

from collections import Counter
from collections.abc import Mapping
from datetime import datetime

from django.db import transaction
from django.db.models import Count, F, Q, Sum

from billing.models import CreditNote, Invoice, LedgerEntry
from catalog.currencies import currency_code
from catalog.foundation.database.prepared_querysets import Prepared, placeholder
from catalog.foundation.refusals import Invalid, WrongState
from catalog.stores.dated_terms import record_terms
from catalog.stores.models import DatedTerms
from subscriptions.customers import lock_unerased_customer
from subscriptions.locking import lock_customer
from subscriptions.models import Customer, Subscription

Kind = LedgerEntry.Kind

# Amounts of account credit, by the id of the grant that each comes from.
Draws = Mapping[int, int]

_ANY_GRANT = Prepared(
    lambda: LedgerEntry.objects.filter(customer=placeholder("customer"), kind=Kind.GRANT).values_list("pk")[
        :1
    ]
)
_CARRIED_SUM = Prepared(
    lambda: (
        LedgerEntry.objects.filter(subscription=placeholder("subscription"))
        .values_list("subscription")
        .annotate(Sum("amount"))
    )
)


@transaction.atomic
def grant_credit(
    customer: Customer,
    amount: int,
    currency: str,
    now: datetime,
    *,
    expires_at: datetime | None = None,
    note: str = "",
    invoice: Invoice | None = None,
) -> LedgerEntry:
    """Adds a grant of account credit.

    `invoice` is the invoice that gave rise to the credit, if any. Without one, an erased customer is refused.
    """
    if amount <= 0:
        raise Invalid("must be above 0", "amount")
    if expires_at and expires_at <= now:
        raise Invalid("must be in the future", "expires_at")
    if invoice:
        lock_customer(customer.pk)
    else:
        lock_unerased_customer(customer)
    grant = LedgerEntry.objects.create(
        store_id=customer.store_id,
        customer=customer,
        kind=Kind.GRANT,
        amount=amount,
        currency=currency_code(currency),
        at=now,
        expires_at=expires_at,
        note=note,
        invoice=invoice,
    )
    facts = {"id": grant.pk, "amount": amount, "currency": grant.currency, "expires_at": expires_at}
    record_terms(customer.store_id, DatedTerms.Kind.GRANT, customer.pk, facts, now)
    return grant


@transaction.atomic
def revoke_credit(grant: LedgerEntry, now: datetime, note: str = "") -> LedgerEntry:
    """Removes what is left of a grant.

    Invoices that it has paid stay paid. Anything that is returned to the grant later is treated as expired.
    """
    if grant.kind != Kind.GRANT:
        raise Invalid(f"ledger entry '{grant.public_id}' is not a grant")
    lock_customer(grant.customer_id)
    if grant.movements.filter(kind=Kind.REVOKE).exists():
        raise WrongState("this grant has already been revoked")
    left = grant.amount + grant.movements.aggregate(moved=Sum("amount", default=0))["moved"]
    if not left:
        raise WrongState("nothing is left of this grant")
    return LedgerEntry.objects.create(
        store_id=grant.store_id,
        customer_id=grant.customer_id,
        kind=Kind.REVOKE,
        amount=-left,
        currency=grant.currency,
        at=now,
        note=note,
        grant=grant,
    )


def usable_credit(
    customer_id: int,
    currency: str,
    now: datetime,
    moved: Draws | None = None,
    *,
    period_end: datetime | None = None,
    paying: Subscription | None = None,
) -> dict[int, int]:
    """Returns how much of each grant can be spent, by grant id, the soonest to expire first.

    A grant that lasted until `period_end` can pay that period's invoice, however late it is issued. Any other
    expired grant, and any revoked one, offers only its amount in `moved`: the credit that an invoice being
    reissued had already used.

    `paying` is the subscription to be paid for. If its buyer's email is unverified, the buyer may not be the
    customer. It can then use only credit that came from its own invoices, and no other subscription can use
    that credit.
    """
    if not _ANY_GRANT.rows(customer=customer_id):
        return {}
    grants = LedgerEntry.objects.filter(customer_id=customer_id, currency=currency, kind=Kind.GRANT)
    if paying and paying.unproved:
        grants = grants.filter(invoice__subscription=paying)
    elif paying:
        grants = grants.exclude(invoice__subscription__unproved=True)
    rows = grants.values_list("pk", "amount", "expires_at").annotate(
        moved=Sum("movements__amount"), revoked=Count("movements", filter=Q(movements__kind=Kind.REVOKE))
    )
    usable = {}
    for pk, amount, expires_at, movements, revoked in rows.order_by(
        F("expires_at").asc(nulls_last=True), "pk"
    ):
        left = amount + (movements or 0)
        lasts = (
            expires_at is None or expires_at > now or (period_end is not None and expires_at >= period_end)
        )
        if lasts and not revoked:
            usable[pk] = left
        elif moved:
            usable[pk] = moved.get(pk, 0)
    return {pk: left for pk, left in usable.items() if left}


def credit_balance(customer_id: int, currency: str, now: datetime) -> int:
    return sum(usable_credit(customer_id, currency, now).values())


@transaction.atomic
def set_credit_balance(customer: Customer, amount: int, currency: str, now: datetime) -> None:
    """Brings the customer's account credit to `amount`, by granting or revoking.

    To lower the balance, whole grants are revoked, starting with the last to expire. If that removes too
    much, the difference is granted again, with the expiry of the last grant that was revoked.
    """
    lock_unerased_customer(customer)
    usable, note = usable_credit(customer.pk, currency_code(currency), now), "The balance was set"
    expires_at = None
    while sum(usable.values()) > amount:
        grant = LedgerEntry.objects.get(pk=usable.popitem()[0])
        revoke_credit(grant, now, note)
        expires_at = grant.expires_at
    if missing := amount - sum(usable.values()):
        grant_credit(customer, missing, currency, now, expires_at=expires_at, note=note)


def credit_balances(customer: Customer, now: datetime) -> dict[str, int]:
    """Returns the customer's account credit in each currency in which they have ever been granted any."""
    currencies = customer.ledger.filter(kind=Kind.GRANT).values_list("currency", flat=True).distinct()
    return {currency: credit_balance(customer.pk, currency, now) for currency in sorted(currencies)}


def draw_from_grants(usable: Draws, amount: int) -> dict[int, int]:
    """Returns how much to take from each grant to pay up to `amount`, using the grants in the order given."""
    draws = {}
    for grant_id, left in usable.items():
        if amount > 0:
            draws[grant_id] = min(left, amount)
            amount -= draws[grant_id]
    return draws


def carried_balance(subscription: Subscription) -> int:
    """Returns the amount that earlier invoices have carried to the subscription's next invoice."""
    return -sum(amount for _, amount in _CARRIED_SUM.rows(subscription=subscription.pk))


def _post(
    invoice: Invoice, kind: Kind, amount: int, now: datetime, grant_id: int | None = None, **more: object
) -> LedgerEntry | None:
    """Adds a ledger entry for the invoice, unless the amount is 0."""
    if not amount:
        return None
    return LedgerEntry.objects.create(
        store_id=invoice.store_id,
        customer_id=invoice.customer_id,
        subscription_id=None if kind in LedgerEntry.CREDIT_KINDS else invoice.subscription_id,
        invoice=invoice,
        grant_id=grant_id,
        kind=kind,
        amount=amount,
        currency=invoice.currency,
        at=now,
        **more,
    )


def post_draws(invoice: Invoice, draws: Draws, now: datetime) -> None:
    """Records that the invoice has used these amounts of account credit."""
    for grant_id, amount in draws.items():
        _post(invoice, Kind.USE, -amount, now, grant_id)


def return_credit(credit_note: CreditNote, to_grants: Draws, as_new_credit: int, now: datetime) -> Draws:
    """Posts the account credit that a credit note gives, and returns the amounts by grant id.

    `to_grants` returns to the grants that it came from, and so keeps their expiry. `as_new_credit` becomes a
    new grant that does not expire.
    """
    invoice, given = credit_note.invoice, dict(to_grants)
    about = {
        "credit_note": credit_note,
        "note": f"{credit_note.get_reason_display()}, by credit note {credit_note}",
    }
    for grant_id, amount in to_grants.items():
        _post(invoice, Kind.RETURN, amount, now, grant_id, **about)
    if grant := _post(invoice, Kind.GRANT, as_new_credit, now, None, **about):
        given[grant.pk] = as_new_credit
    return given


def post_invoice(invoice: Invoice, draws: Draws, now: datetime) -> None:
    """Records that a new invoice has taken over the carried amount, and has used these amounts of credit."""
    _post(invoice, Kind.COLLECT, invoice.carried_amount, now)
    post_draws(invoice, draws, now)


def reverse_invoice(invoice: Invoice, now: datetime) -> Draws:
    """Reverses `post_invoice` for a voided invoice, and returns the account credit that the invoice had used.

    That credit returns to its grants, and the carried amount waits for the next invoice again.
    """
    _post(invoice, Kind.CARRY, -invoice.carried_amount, now)
    draws: Counter[int] = Counter()
    for grant_id, amount in invoice.ledger.filter(kind=Kind.USE).values_list("grant_id", "amount"):
        draws[grant_id] -= amount
        _post(invoice, Kind.RETURN, -amount, now, grant_id)
    return draws


def carry_invoice(invoice: Invoice, now: datetime, amount: int | None = None) -> None:
    """Carries `amount` of the invoice to the subscription's next invoice. The default is all that is due."""
    _post(invoice, Kind.CARRY, -(invoice.amount_due if amount is None else amount), now)


def write_off_carried(subscription: Subscription, now: datetime) -> int:
    """Clears the subscription's carried amount, which no invoice will now collect, and returns it."""
    if amount := carried_balance(subscription):
        LedgerEntry.objects.create(
            store_id=subscription.store_id,
            customer_id=subscription.customer_id,
            subscription=subscription,
            kind=Kind.WRITE_OFF,
            amount=amount,
            currency=subscription.currency,
            at=now,
        )
    return amount
