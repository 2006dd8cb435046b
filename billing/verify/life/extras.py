"""What became of each one-off charge, and how often each customer took a coupon."""

from collections import Counter
from itertools import pairwise

from billing.verify.basics.findings import Report
from billing.verify.basics.records import Row
from billing.verify.life.timeline import Timeline


def check_one_offs(timeline: Timeline, invoices: dict[int, Row | None]) -> None:
    """`invoices` has the latest version of the invoice that each was due on."""
    for charge in timeline.subscription.one_offs:
        invoice, left = invoices.get(charge.id), "FORGONE" if timeline.ended else "WAITING"
        should = "INVOICED" if invoice else "DELETED" if charge.deleted_step else left
        timeline.report.check(f"its charge {charge.public_id}", charge.status, should)
        timeline.report.check(
            f"the invoice of its charge {charge.public_id}", charge.invoice_id, invoice and invoice.id
        )


def check_coupon_uses(customer: Row, report: Report) -> None:
    uses: Counter[int] = Counter()
    redemptions = [each for subscription in customer.subscriptions for each in subscription.redemptions]
    for redemption in sorted(redemptions, key=lambda each: each.id):
        uses[redemption.coupon_id] += 1
        if redemption.limit is not None and uses[redemption.coupon_id] > redemption.limit:
            report.differs(
                "their number of uses of a coupon", uses[redemption.coupon_id], f"at most {redemption.limit}"
            )
    for subscription in customer.subscriptions:
        held = [None, *(row.facts["coupon"] and row.facts["coupon"]["id"] for row in subscription.terms)]
        taken = Counter(now for before, now in pairwise(held) if now and now != before)
        if taken - Counter(each.coupon_id for each in subscription.redemptions):
            report.on(f"subscription {subscription.public_id}").differs(
                "the record of its coupon's use", None, "there"
            )
