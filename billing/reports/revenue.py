"""A store's billed, refunded and projected revenue, as the admin's dashboard shows it."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from datetime import date, datetime
from functools import cache

import msgspec
from django.db.models import F, QuerySet, Sum
from django.db.models.functions import TruncDate

from billing.bill import BillSettings, Kind, Line, add_up
from billing.invoicing.lines import Fee
from billing.invoicing.quotes import commitment_for, discount_in_force, owes_fees_at_renewal, quote_renewal
from billing.models import CreditNote, Invoice, OneOff, Refund
from catalog.foundation.formats.times import LATEST
from catalog.models import Price
from catalog.pricing import ZERO, Tariff
from catalog.stores.models import Store
from subscriptions.models import Item, Period, Subscription
from subscriptions.states import ACCEPTS_USAGE
from usage.models import Total
from usage.periods import rate_for
from usage.rating import Rate, apply_spend_cap, charge_usage, rated_dimension_values
from usage.tallies import tallies_by_subscription


def billed_by_day(store: Store, since: datetime, until: datetime = LATEST) -> dict[str, dict[date, int]]:
    """Returns the amount invoiced on each day, before tax, keyed by currency and then by day.

    Credit notes that went to account credit, such as for unused time, are subtracted on their own day.
    Refunds are not. Void invoices are left out, and so is an invoice that is over the limit, until an
    operator has dealt with it.
    """
    invoices = Invoice.objects.filter(store=store, issued_at__gte=since, issued_at__lt=until).exclude(
        status__in=["VOID", "HELD"]
    )
    billed: dict[str, dict[date, int]] = defaultdict(dict)
    for currency, day, amount in invoices.values_list("currency", TruncDate("issued_at")).annotate(
        Sum("subtotal")
    ):
        billed[currency][day] = amount
    credited = CreditNote.objects.filter(
        store=store, issued_at__gte=since, issued_at__lt=until, reason__in=CreditNote.TO_CREDITS
    )
    for currency, day, amount, tax in credited.values_list(
        "invoice__currency", TruncDate("issued_at")
    ).annotate(Sum("amount"), Sum("tax_amount")):
        billed[currency][day] = billed[currency].get(day, 0) - (amount - tax)
    return billed


def refunded_since(store: Store, since: datetime, until: datetime) -> dict[str, int]:
    """Returns the amount refunded in each currency, including tax. Refunds that later failed are left out."""
    notes = CreditNote.objects.filter(
        store=store, issued_at__gte=since, issued_at__lt=until, refund__status=Refund.Status.COMPLETED
    )
    return dict(notes.values_list("invoice__currency").annotate(Sum("amount")))


def projected_revenue(store: Store) -> Counter[str]:
    """Returns what the open periods' renewal invoices come to so far, before tax, keyed by currency."""
    projected: Counter[str] = Counter()
    for subscription, amount in projected_subtotals(store, Subscription.objects.all()):
        projected[subscription.currency] += amount
    return projected


def projected_subtotals(
    store: Store, subscriptions: QuerySet[Subscription]
) -> Iterator[tuple[Subscription, int]]:
    """Yields each of the subscriptions that has an open period, with its renewal's subtotal so far.

    Calling `quote_renewal` for each would cost several queries a subscription. So prices, totals, items and
    one-off charges are loaded for all of them at once, and most subscriptions are priced in memory. Only the
    complicated ones go through `quote_renewal`. Both paths must give the same amount.
    """
    running = subscriptions.filter(
        store=store, status__in=ACCEPTS_USAGE, current_period__state=Period.State.OPEN
    )
    # Usage is in segments that have no period until its period closes.
    unbilled = Total.objects.filter(
        segment__subscription__in=running, segment__period=None, segment__rebill_at=None
    )

    prices = Price.objects.filter(store=store, meter__isnull=False).select_related("meter").in_bulk()
    rates = {pk: Rate.of(price) for pk, price in prices.items()}
    # A metered price with no interval of its own applies to every subscription to its product.
    product_prices = defaultdict(list)
    for price in prices.values():
        if not price.interval:
            product_prices[price.product_id].append(price)
    prices_with_rate_changes = {
        pk for pk, price in prices.items() if price.former_table or price.pending_table
    }
    level_prices = {price for pk, price in prices.items() if rates[pk].carries_over}
    one_offs = OneOff.objects.filter(store=store, status=OneOff.Status.WAITING).values_list("subscription")
    one_off_totals = dict(one_offs.annotate(Sum("amount")))
    # Only a dimension value with its own rate needs its own tally. If former, pending or negotiated rates may
    # apply, today's rates do not say which values those are, so every value is kept.
    if prices_with_rate_changes or running.exclude(own_rates={}).exists():
        dimension_values = None
    else:
        dimension_values = rated_dimension_values(rates.values())
    tallies = tallies_by_subscription(
        unbilled.filter(segment__starts_at__lt=F("segment__subscription__current_period__end")),
        dimension_values,
    )
    amount_of = cache(lambda fee: fee.amount)  # Most subscriptions have the same few fees.
    fees, item_prices = Counter[int](), defaultdict(list)
    for subscription_id, price_id, quantity, tariff in Item.objects.filter(
        subscription__in=running
    ).values_list("subscription", "price", "quantity", "tariff_fields"):
        if tariff:
            fees[subscription_id] += amount_of(Fee(msgspec.convert(tariff, Tariff), quantity))
        else:
            item_prices[subscription_id].append(prices[price_id])

    # Parsing timestamps is most of the cost of loading a subscription, so skip those that are not needed.
    unused = ("anchor", "started_at", "billed_from", "due_at", "created_at", "updated_at")
    for subscription in running.select_related("current_period", "coupon").defer(*unused):
        subscription.store, pk = store, subscription.pk
        billed_prices = [*product_prices[subscription.product_id], *item_prices[pk]]
        needs_full_quote = (
            subscription.period.has_thresholds
            or subscription.tax_inclusive
            or subscription.cover_fields
            or subscription.period.prices_left
            or subscription.period.products_left
            or subscription.next_amount is not None
            or level_prices.intersection(billed_prices)
        )
        if needs_full_quote:
            yield subscription, quote_renewal(subscription).bill.subtotal
            continue
        billed_rates = []
        for price in billed_prices:
            if price.pk in prices_with_rate_changes or subscription.own_rates:
                billed_rates.append(rate_for(subscription, subscription.period.start, price))
            else:
                billed_rates.append(rates[price.pk])
        charges = charge_usage(billed_rates, tallies.get(pk, {}))
        charges = apply_spend_cap(charges, subscription.spend_cap)
        offer = None if subscription.in_final_period else subscription.offer_at_period_end
        if offer:
            fee = Fee(offer.tariff, offer.quantity).amount
        else:
            fee = fees[pk] if owes_fees_at_renewal(subscription) else 0
        lines = [Line(Kind.FEE, "", fee), Line(Kind.USAGE, "", sum(charge.amount for charge in charges))]
        commitment = commitment_for(subscription, subscription.period) if subscription.commitment else 0
        terms = BillSettings(subscription.currency, ZERO, commitment, discount_in_force(subscription))
        yield subscription, add_up(lines, terms).subtotal + one_off_totals.get(pk, 0)
