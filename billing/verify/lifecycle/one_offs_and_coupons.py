"""Checks what became of each one-off charge, and how often each customer redeemed a coupon."""

from collections import Counter
from itertools import pairwise

from billing.verify.foundation.findings import Report
from billing.verify.foundation.records import Record
from billing.verify.lifecycle.timeline import Timeline


def check_one_offs(timeline: Timeline, invoices: dict[int, Record | None]) -> None:
    """Checks each one-off charge's status and invoice.

    `invoices` maps a charge's id to the latest version of the invoice that should have billed it.
    """
    for charge in timeline.subscription.one_offs:
        invoice = invoices.get(charge.id)
        if invoice:
            should = "INVOICED"
        elif charge.deleted_step:
            should = "DELETED"
        elif timeline.ended:
            should = "FORGONE"
        else:
            should = "WAITING"
        timeline.report.check(f"its charge {charge.public_id}", charge.status, should)
        timeline.report.check(
            f"the invoice of its charge {charge.public_id}",
            charge.invoice_id,
            invoice.id if invoice else None,
        )


def check_coupon_uses(customer: Record, report: Report) -> None:
    """Checks that the customer kept to each coupon's limit, and that every redemption was recorded."""
    uses: Counter[int] = Counter()
    redemptions = [each for subscription in customer.subscriptions for each in subscription.redemptions]
    for redemption in sorted(redemptions, key=lambda each: each.id):
        uses[redemption.coupon_id] += 1
        if redemption.limit is not None and uses[redemption.coupon_id] > redemption.limit:
            report.add_difference(
                "their number of uses of a coupon", uses[redemption.coupon_id], f"at most {redemption.limit}"
            )
    for subscription in customer.subscriptions:
        coupon_ids = [
            None,
            *(row.facts["coupon"] and row.facts["coupon"]["id"] for row in subscription.terms),
        ]
        applied = Counter(now for before, now in pairwise(coupon_ids) if now and now != before)
        if applied - Counter(each.coupon_id for each in subscription.redemptions):
            report.on(f"subscription {subscription.public_id}").add_difference(
                "the record of its coupon's use", None, "there"
            )
