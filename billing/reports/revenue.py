"""A store's revenue, billed and projected, before tax. Few subscriptions need queries of their own."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from datetime import date, datetime
from functools import cache

import msgspec
from django.db.models import F, QuerySet, Sum
from django.db.models.functions import TruncDate

from billing.bill import Kind, Line, Terms, add_up
from billing.invoicing.lines import Fee
from billing.invoicing.quotes import commitment_for, discount_in_force, owes_fees_at_renewal, quote_renewal
from billing.models import CreditNote, Invoice, OneOff, Refund
from catalog.foundation.times import LATEST
from catalog.models import Price
from catalog.pricing import ZERO, Tariff
from catalog.stores.models import Store
from subscriptions.models import Item, Period, Subscription
from subscriptions.states import ACCEPTS_USAGE
from usage.models import Total
from usage.periods import rate_for
from usage.rating import Rate, charge_usage, hold_to_cap, rated_values
from usage.tallies import tallies_by_subscription


def billed_by_day(store: Store, since: datetime, until: datetime = LATEST) -> dict[str, dict[date, int]]:
    """By currency, less what went back as credit. A held invoice is left out until an operator has looked at it."""
    invoices = Invoice.objects.filter(store=store, issued_at__gte=since, issued_at__lt=until).exclude(
        status__in=["VOID", "HELD"]
    )
    billed: dict[str, dict[date, int]] = defaultdict(dict)
    for currency, day, amount in invoices.values_list("currency", TruncDate("issued_at")).annotate(
        Sum("subtotal")
    ):
        billed[currency][day] = amount
    unused = CreditNote.objects.filter(
        store=store, issued_at__gte=since, issued_at__lt=until, reason__in=CreditNote.TO_CREDITS
    )
    for currency, day, amount, tax in unused.values_list(
        "invoice__currency", TruncDate("issued_at")
    ).annotate(Sum("amount"), Sum("tax_amount")):
        billed[currency][day] = billed[currency].get(day, 0) - (amount - tax)
    return billed


def refunded_since(store: Store, since: datetime, until: datetime) -> dict[str, int]:
    """By currency, with tax, and less refunds that failed afterwards."""
    notes = CreditNote.objects.filter(
        store=store, issued_at__gte=since, issued_at__lt=until, refund__status=Refund.Status.COMPLETED
    )
    return dict(notes.values_list("invoice__currency").annotate(Sum("amount")))


def projected_revenue(store: Store) -> Counter[str]:
    """By currency: what the open periods' renewals come to so far."""
    projected: Counter[str] = Counter()
    for subscription, amount in projected_subtotals(store, Subscription.objects.all()):
        projected[subscription.currency] += amount
    return projected


def projected_subtotals(
    store: Store, subscriptions: QuerySet[Subscription]
) -> Iterator[tuple[Subscription, int]]:
    """Of those among them that have an open period."""
    running = subscriptions.filter(
        store=store, status__in=ACCEPTS_USAGE, current_period__state=Period.State.OPEN
    )
    waiting = Total.objects.filter(
        segment__subscription__in=running, segment__period=None, segment__rebill_at=None
    )

    prices = Price.objects.filter(store=store, meter__isnull=False).select_related("meter").in_bulk()
    rates, own = {pk: Rate.of(price) for pk, price in prices.items()}, defaultdict(list)
    for price in prices.values():
        if not price.interval:
            own[price.product_id].append(price)
    dated = {pk for pk, price in prices.items() if price.former_table or price.pending_table}
    levels = {price for pk, price in prices.items() if rates[pk].carries_over}
    one_offs = OneOff.objects.filter(store=store, status=OneOff.Status.WAITING).values_list("subscription")
    charged = dict(one_offs.annotate(Sum("amount")))
    tallies = tallies_by_subscription(
        waiting.filter(segment__starts_at__lt=F("segment__subscription__current_period__end")),
        None if dated or running.exclude(own_rates={}).exists() else rated_values(rates.values()),
    )
    amount_of = cache(lambda fee: fee.amount)  # Most subscriptions have the same few fees.
    fees, metered = Counter[int](), defaultdict(list)
    for subscription_id, price_id, quantity, tariff in Item.objects.filter(
        subscription__in=running
    ).values_list("subscription", "price", "quantity", "tariff_fields"):
        if tariff:
            fees[subscription_id] += amount_of(Fee(msgspec.convert(tariff, Tariff), quantity))
        else:
            metered[subscription_id].append(prices[price_id])

    # Parsing times is the larger part of loading a subscription.
    unused = ("anchor", "started_at", "billed_from", "due_at", "created_at", "updated_at")
    for subscription in running.select_related("current_period", "coupon").defer(*unused):
        subscription.store, pk = store, subscription.pk
        its_prices = [*own[subscription.product_id], *metered[pk]]
        if (
            subscription.period.has_thresholds
            or subscription.tax_inclusive
            or subscription.cover_fields
            or subscription.period.prices_left
            or subscription.period.products_left
            or subscription.next_amount is not None
            or levels.intersection(its_prices)
        ):
            yield subscription, quote_renewal(subscription).bill.subtotal
            continue
        its_rates = [
            rate_for(subscription, subscription.period.start, price)
            if price.pk in dated or subscription.own_rates
            else rates[price.pk]
            for price in its_prices
        ]
        charges = charge_usage(its_rates, tallies.get(pk, {}))
        charges = hold_to_cap(charges, subscription.spend_cap)
        offer = None if subscription.in_final_period else subscription.offer_due
        if offer:
            fee = Fee(offer.tariff, offer.quantity).amount
        else:
            fee = fees[pk] if owes_fees_at_renewal(subscription) else 0
        lines = [Line(Kind.FEE, "", fee), Line(Kind.USAGE, "", sum(charge.amount for charge in charges))]
        commitment = subscription.commitment and commitment_for(subscription, subscription.period)
        terms = Terms(subscription.currency, ZERO, commitment, discount_in_force(subscription))
        yield subscription, add_up(lines, terms).subtotal + charged.get(pk, 0)
