"""Gives what exists its first dated terms, and records what had already gone back from each invoice."""

from fractions import Fraction
from itertools import accumulate, islice, pairwise

import msgspec
from django.db import migrations
from django.db.models import OuterRef, Q, Subquery
from django.utils import timezone

CHARGES = ("FEE", "USAGE", "TRUE_UP")


def fields_of(row, names):
    return {name: getattr(row, name) for name in names.split()}


def place(address):
    return [address.get("country", ""), address.get("region", "")]


def price_facts(price):
    tariff = fields_of(price, "model unit_amount unit_quantity included_units rounding flat_fee_at_zero")
    return {
        **fields_of(price, "product_id meter_id currency interval late_events rebill_hours dimension_table"),
        **{name: getattr(price.meter, name, "") for name in ("event_name", "aggregation", "dimension_key")},
        "tariff": tariff | {"tiers": price.tier_table},
    }


def subscription_facts(subscription):
    period, offer, coupon = subscription.current_period, subscription.next_offer_fields, subscription.coupon
    items = [
        {"price_id": item.price_id, "quantity": item.quantity, "tariff": item.tariff_fields}
        for item in subscription.items.all()
    ]
    return {
        **fields_of(subscription, "commitment spend_cap ends_at holds_failed_period final_base_fee"),
        **fields_of(subscription, "anchor status coupon_periods_used"),
        "plan": {
            "product_id": subscription.product_id,
            "interval": [subscription.interval, subscription.interval_count],
            "items": items,
        },
        "next_plan": offer
        and {
            "product_id": offer["product_id"],
            "interval": [offer["interval"], offer["interval_count"]],
            "items": [
                {
                    "price_id": None,
                    "quantity": offer["quantity"],
                    "tariff": {"model": "PER_UNIT", "unit_amount": str(offer["base_amount"])},
                }
            ],
        },
        "coupon": coupon and fields_of(coupon, "id kind value periods"),
        "place": subscription.own_buyer and place(subscription.own_buyer.get("address", {})),
        "period": fields_of(period, "number start end is_trial cycle_seconds state"),
    }


def first_terms(apps):
    """The store, the kind, the subject and the facts of each."""

    def rows(label):
        return apps.get_model(label).objects.order_by("pk")

    for store in rows("stores.Store").iterator():
        yield store.pk, "STORE", store.pk, fields_of(store, "final_base_fee")
    for tax in rows("billing.TaxRate").iterator():
        yield tax.store_id, "TAX", tax.pk, {"place": [tax.country, tax.region], "rate": tax.rate}
    for product in rows("catalog.Product").iterator():
        yield product.store_id, "PRODUCT", product.pk, fields_of(product, "base_amount")
    for price in rows("catalog.Price").select_related("meter").iterator():
        yield price.store_id, "PRICE", price.pk, price_facts(price)
    for customer in rows("subscriptions.Customer").iterator():
        yield customer.store_id, "CUSTOMER", customer.pk, {"place": place(customer.address_fields)}
    for grant in rows("billing.LedgerEntry").filter(kind="GRANT").iterator():
        yield grant.store_id, "GRANT", grant.customer_id, fields_of(grant, "id amount currency expires_at")
    started = rows("subscriptions.Subscription").filter(has_started=True)
    for row in started.select_related("current_period", "coupon").prefetch_related("items").iterator(1000):
        yield row.store_id, "SUBSCRIPTION", row.pk, subscription_facts(row)


def date_terms(apps, schema_editor):
    DatedTerms = apps.get_model("stores.DatedTerms")
    clocks, now = dict(apps.get_model("stores.Store").objects.values_list("pk", "clock")), timezone.now()
    terms = (
        DatedTerms(
            store_id=store_id,
            kind=kind,
            subject=subject,
            facts=msgspec.to_builtins(facts),
            since=clocks[store_id] or now,
            cause="UPGRADE",
        )
        for store_id, kind, subject, facts in first_terms(apps)
    )
    while some := list(islice(terms, 1000)):
        DatedTerms.objects.bulk_create(some)

    caps = apps.get_model("subscriptions.Subscription").objects.filter(pk=OuterRef("subscription"))
    closed = apps.get_model("subscriptions.Period").objects.filter(closed_at__isnull=False, rebillable=True)
    closed.update(spend_cap=Subquery(caps.values("spend_cap")))


def half_up(value):
    return (2 * value + 1) // 2


def spread(amount, weights):
    running = [half_up(Fraction(amount * upto, sum(weights) or 1)) for upto in accumulate(weights, initial=0)]
    return [later - earlier for earlier, later in pairwise(running)]


def unused_time_of(apps, invoice, fee):
    """The line of the change that credited this fee's unused time, if one did."""
    later = apps.get_model("billing.InvoiceLine").objects.filter(
        invoice__subscription=invoice.subscription_id, invoice__gt=invoice.pk, kind__in=("FEE", "UNUSED_TIME")
    )
    lines = list(later.exclude(invoice__status="VOID").order_by("pk")[:2])
    if len(lines) == 2 and lines[1].kind == "UNUSED_TIME" and lines[1].period_end == fee.period_end:
        return lines[1]
    return None


def record_repayments_of(apps, invoice):
    lines, rate = list(invoice.lines.order_by("pk")), Fraction(invoice.terms_fields["tax_rate"])
    charged = {at: line.amount for at, line in enumerate(lines) if line.kind in CHARGES}
    off = spread(-sum(line.amount for line in lines if line.kind == "DISCOUNT"), list(charged.values()))
    nets = {at: amount - less for (at, amount), less in zip(charged.items(), off, strict=True)}
    taxes = dict(zip(nets, spread(half_up(sum(nets.values()) * rate), list(nets.values())), strict=True))
    nets[None], taxes[None] = invoice.carried_amount, 0
    used = invoice.ledger.filter(kind="USE").order_by("pk")
    sources = {"payment": (invoice.total - invoice.credit_applied) * (invoice.status == "PAID")}
    sources |= {entry.grant_id: -entry.amount for entry in used}
    sources["netted"] = sum(nets.values()) + sum(taxes.values()) - invoice.total

    def record(shares, taken, **fields):
        for at, net, tax in shares:
            nets[at] -= net
            taxes[at] -= tax
        for source, amount in taken.items():
            sources[source] -= amount
        return apps.get_model("billing.Repayment").objects.create(
            invoice=invoice,
            share_fields=[share for share in shares if share[1] or share[2]],
            from_payment=taken["payment"],
            from_grants=[
                [source, amount] for source, amount in taken.items() if amount and type(source) is int
            ],
            step=None,
            **fields,
        )

    for refund in invoice.refunds.exclude(status="FAILED").order_by("pk"):
        tax = half_up(Fraction(refund.amount * sum(taxes.values()), sum(nets.values()) + sum(taxes.values())))
        if refund.credit_note and 0 <= refund.amount - refund.credit_note.tax_amount <= sum(nets.values()):
            tax = min(refund.credit_note.tax_amount, sum(taxes.values()))
        shares = zip(
            nets,
            spread(refund.amount - tax, list(nets.values())),
            spread(tax, list(taxes.values())),
            strict=True,
        )
        refund.repayment = record(
            list(shares),
            {"payment": refund.amount},
            reason="REFUND",
            state="DONE" if refund.status == "COMPLETED" else "RESERVED",
            credit_note=refund.credit_note,
        )
        refund.save(update_fields=["repayment"])

    fee = lines[0] if lines and lines[0].kind == "FEE" else None
    if fee and (unused := unused_time_of(apps, invoice, fee)):
        # More may have gone back than was paid. Then nothing is left.
        net = min(-unused.amount, nets[0], sum(sources.values()))
        tax = min(half_up(net * rate), taxes[0], sum(sources.values()) - net)
        taken = dict(zip(sources, spread(net + tax, list(sources.values())), strict=True))
        record([(0, net, tax)], taken, reason="UNUSED_TIME", state="DONE", pays_id=unused.invoice_id)


def record_repayments(apps, schema_editor):
    Invoice, SandboxRefund = apps.get_model("billing.Invoice"), apps.get_model("billing.SandboxRefund")
    changed = Invoice.objects.filter(lines__kind="UNUSED_TIME").values("subscription")
    refunded = apps.get_model("billing.Refund").objects.values("invoice")
    settled = Invoice.objects.filter(status__in=("PAID", "CARRIED"))
    for invoice in settled.filter(Q(pk__in=refunded) | Q(subscription__in=changed)).order_by("pk").iterator():
        record_repayments_of(apps, invoice)

    refunds = apps.get_model("billing.Refund").objects.filter(status="COMPLETED", attempt__gateway="sandbox")
    for refund in refunds.iterator():
        SandboxRefund.objects.create(
            reference=refund.public_id, attempt_id=refund.attempt_id, amount=refund.amount
        )


def let_unpaid_seats_be_undone(apps, schema_editor):
    unpaid = apps.get_model("billing.Invoice").objects.filter(kind="QUANTITY_CHANGE", status="OPEN")
    for invoice in unpaid.select_related("subscription__product", "period").iterator():
        subscription, period = invoice.subscription, invoice.period
        fees = apps.get_model("billing.InvoiceLine").objects.filter(
            invoice__subscription=subscription, kind="FEE"
        )
        live = list(fees.exclude(invoice__status="VOID").order_by("-pk")[:2])
        if len(live) < 2 or live[0].invoice_id != invoice.pk or live[1].period_end != period.end:
            continue
        offer = {
            **fields_of(subscription, "product_id currency commitment interval interval_count"),
            "title": subscription.product.title,
            "base_amount": int(live[1].basis["tariff"].get("unit_amount", 0)),
            "quantity": live[1].basis["quantity"],
            "trial_days": 0,
        }
        before = {
            "offer": offer,
            "next_offer": None,
            "period_end": period.end,
            "cycle_seconds": period.cycle_seconds,
        }
        invoice.before_fields = msgspec.to_builtins(
            before | fields_of(subscription, "anchor coupon_id coupon_periods_used")
        )
        invoice.save(update_fields=["before_fields"])


class Migration(migrations.Migration):
    dependencies = [
        ("billing", "0002_dated_terms"),
        ("stores", "0002_dated_terms"),
        ("subscriptions", "0002_dated_terms"),
        ("usage", "0002_dated_terms"),
    ]

    operations = [
        migrations.RunPython(date_terms),
        migrations.RunPython(record_repayments),
        migrations.RunPython(let_unpaid_seats_be_undone),
    ]
