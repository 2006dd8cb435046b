"""A customer's ledger: prepaid credits, and amounts carried to the next invoice.

Every write happens under the customer's lock.
"""

from collections import Counter
from collections.abc import Mapping
from datetime import datetime

from django.db import transaction
from django.db.models import Count, F, Q, Sum

from billing.models import CreditNote, Invoice, LedgerEntry
from catalog.currencies import currency_code
from catalog.foundation.prepared import Prepared, given
from catalog.foundation.refusals import Invalid, WrongState
from catalog.stores.models import DatedTerms
from catalog.stores.terms import date_terms
from subscriptions.customers import lock_living
from subscriptions.locking import lock_customer
from subscriptions.models import Customer, Subscription

Kind = LedgerEntry.Kind

# Amounts by the id of the grant that they come from.
Draws = Mapping[int, int]

_ANY_GRANT = Prepared(
    lambda: LedgerEntry.objects.filter(customer=given("customer"), kind=Kind.GRANT).values_list("pk")[:1]
)
_OWED = Prepared(
    lambda: (
        LedgerEntry.objects.filter(subscription=given("subscription"))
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
    if amount <= 0:
        raise Invalid("must be above 0", "amount")
    if expires_at and expires_at <= now:
        raise Invalid("must be in the future", "expires_at")
    if invoice:
        lock_customer(customer.pk)
    else:
        lock_living(customer)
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
    date_terms(customer.store_id, DatedTerms.Kind.GRANT, customer.pk, facts, now)
    return grant


@transaction.atomic
def revoke_credit(grant: LedgerEntry, now: datetime, note: str = "") -> LedgerEntry:
    """What has been used stays used. Whatever comes back to the grant later is as good as expired."""
    if grant.kind != Kind.GRANT:
        raise Invalid(f"ledger entry '{grant.public_id}' is not a grant")
    lock_customer(grant.customer_id)
    if grant.movements.filter(kind=Kind.REVOKE).exists():
        raise WrongState("this grant has already been revoked")
    if not (left := grant.amount + grant.movements.aggregate(moved=Sum("amount", default=0))["moved"]):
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
    """What is left of each grant, the soonest to expire first.

    One that lasted to `period_end` can pay that period's invoice.
    Any other expired one, or a revoked one, gives only what is `moved`.
    A subscription whose buyer is unproved has only the credit that came back from its own invoices, and keeps it.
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
        usable[pk] = left if lasts and not revoked else (moved or {}).get(pk, 0)
    return {pk: left for pk, left in usable.items() if left}


def credit_balance(customer_id: int, currency: str, now: datetime) -> int:
    return sum(usable_credit(customer_id, currency, now).values())


@transaction.atomic
def set_credit_balance(customer: Customer, amount: int, currency: str, now: datetime) -> None:
    """It grants what is missing, or revokes grants from the last to expire. What is to stay of one is granted anew."""
    lock_living(customer)
    usable, note = usable_credit(customer.pk, currency_code(currency), now), "The balance was set"
    expires_at = None
    while sum(usable.values()) > amount:
        grant = LedgerEntry.objects.get(pk=usable.popitem()[0])
        revoke_credit(grant, now, note)
        expires_at = grant.expires_at
    if missing := amount - sum(usable.values()):
        grant_credit(customer, missing, currency, now, expires_at=expires_at, note=note)


def credit_balances(customer: Customer, now: datetime) -> dict[str, int]:
    """In each currency that they have ever been granted credit in."""
    currencies = customer.ledger.filter(kind=Kind.GRANT).values_list("currency", flat=True).distinct()
    return {currency: credit_balance(customer.pk, currency, now) for currency in sorted(currencies)}


def draw(usable: Draws, amount: int) -> dict[int, int]:
    draws = {}
    for grant_id, left in usable.items():
        if amount > 0:
            draws[grant_id] = min(left, amount)
            amount -= draws[grant_id]
    return draws


def carried_balance(subscription: Subscription) -> int:
    return -sum(amount for _, amount in _OWED.rows(subscription=subscription.pk))


def _post(
    invoice: Invoice, kind: Kind, amount: int, now: datetime, grant_id: int | None = None, **more: object
) -> LedgerEntry | None:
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
    for grant_id, amount in draws.items():
        _post(invoice, Kind.USE, -amount, now, grant_id)


def give_back(credit_note: CreditNote, to_grants: Draws, as_new_credit: int, now: datetime) -> Draws:
    """Credit returns to the grants that it came from, and so keeps its expiry. Returns where it all went."""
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
    _post(invoice, Kind.COLLECT, invoice.carried_amount, now)
    post_draws(invoice, draws, now)


def reverse_invoice(invoice: Invoice, now: datetime) -> Draws:
    """Gives back its credits, and lets what it took over be carried again. Returns the credits."""
    _post(invoice, Kind.CARRY, -invoice.carried_amount, now)
    draws: Counter[int] = Counter()
    for grant_id, amount in invoice.ledger.filter(kind=Kind.USE).values_list("grant_id", "amount"):
        draws[grant_id] -= amount
        _post(invoice, Kind.RETURN, -amount, now, grant_id)
    return draws


def carry_invoice(invoice: Invoice, now: datetime, amount: int | None = None) -> None:
    """All that is due on it, by default."""
    _post(invoice, Kind.CARRY, -(invoice.amount_due if amount is None else amount), now)


def write_off_carried(subscription: Subscription, now: datetime) -> int:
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
