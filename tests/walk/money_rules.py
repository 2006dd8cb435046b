"""Cards, credits, one-off charges, refunds, unpaid invoices and the books."""

from datetime import timedelta
from unittest.mock import patch

from django.utils import timezone
from hypothesis.stateful import rule

from billing.gateways.base import GatewayRefund, PaymentResult, RefundResult
from billing.gateways.sandbox import SandboxGateway
from billing.invoicing.ledger import revoke_credit, set_credit_balance
from billing.models import Attempt, Refund, SandboxRefund
from billing.payments import unpaid_invoices
from billing.payments.disputes import record_dispute
from billing.payments.refund_results import record_gateway_refund, record_refund_result
from billing.payments.refunds import refund_invoice
from billing.renewals.sandbox_clock import advance_clock
from billing.reports.exports import export_csv
from billing.selling.cards import pay_invoice, set_sandbox_card
from billing.selling.one_offs import add_charge, delete_charge
from catalog.foundation.database.fields import new_id
from tests.factories import GrantFactory
from tests.walk import invariants
from tests.walk.choices import CARD, WHICH, one_of
from tests.walk.stage import Stage


class MoneyRules(Stage):
    @rule(which=WHICH, card=CARD)
    def set_card(self, which, card):
        self.act(set_sandbox_card, self.customer(which), card, self.now)

    @rule(which=WHICH, amount=one_of(1990, 500, 9000), days=one_of(None, 1, 10, "period"))
    def grant(self, which, amount, days):
        subscription = self.subscription(which)
        expiry = subscription.period.end if days == "period" else days and self.now + timedelta(days=days)
        self.act(GrantFactory, customer=subscription.customer, amount=amount, expires_at=expiry, now=self.now)

    @rule(which=WHICH)
    def revoke(self, which):
        if grant := self.customer(which).ledger.filter(kind="GRANT").order_by("pk").last():
            self.act(revoke_credit, grant, self.now)

    @rule(which=WHICH, amount=one_of(0, 700, 5000))
    def set_the_balance(self, which, amount):
        self.act(set_credit_balance, self.customer(which), amount, "USD", self.now)

    @rule(which=WHICH, amount=one_of(7, 555, 6000), how=one_of("wait", "wait", "now", "delete"))
    def charge(self, which, amount, how):
        subscription = self.subscription(which)
        if how != "delete":
            self.act(add_charge, subscription, "Set-up", amount, self.now, invoice_now=how == "now")
        elif last := subscription.one_offs.order_by("pk").last():
            self.act(delete_charge, last, self.now)

    @rule(which=WHICH, amount=one_of(None, 1, 333, 1500), lines=one_of(None, None, [0], [1], [0, 2]))
    def refund(self, which, amount, lines):
        if invoice := self.invoice(which, "PAID", "CARRIED"):
            self.act(refund_invoice, invoice, amount, "DUPLICATE", self.now, lines)

    def payment(self, which):
        paid = Attempt.objects.filter(store=self.store, gateway="sandbox", status="SUCCEEDED", amount__gt=0)
        latest = list(paid.order_by("-pk")[:4])
        return latest[which % len(latest)] if latest else None

    @rule(which=WHICH, what=one_of("refund", "refund", "fail", "fail", "lost", "won"), share=one_of(1, 3))
    def hear_from_the_gateway(self, which, what, share):
        """What only a live gateway does, written into the sandbox's own record."""
        if (payment := self.payment(which)) is None:
            return
        theirs = SandboxRefund.objects.filter(attempt=payment)
        if what in ("lost", "won"):
            facts = f"dp_{payment.pk}", payment.amount, "fraudulent", what, self.now
            self.act(record_dispute, payment, *facts, is_open=False)
        elif what == "fail" and (made := theirs.first()):
            made.delete()
            result = RefundResult(Refund.Status.FAILED, made.reference)
            self.act(record_refund_result, payment.refunds.get(reference=made.reference), result, self.now)
        elif amount := (payment.amount - invariants.total(theirs)) // share:
            made = SandboxRefund.objects.create(reference=new_id("re"), attempt=payment, amount=amount)
            result = RefundResult(Refund.Status.COMPLETED, made.reference)
            news = GatewayRefund(result, payment.reference, amount, Refund.Reason.DUPLICATE, timezone.now())
            self.act(record_gateway_refund, payment, news, self.now)

    @rule(which=WHICH)
    def renew_with_a_blocked_gateway(self, which):
        end = max(self.now, self.subscription(which).period.end)
        if end - self.now > timedelta(days=8) or not self.act(
            advance_clock, self.store, end - timedelta(seconds=1)
        ):
            return
        real = SandboxGateway.process_attempt

        def pursue(gateway, attempt, now):
            return real(gateway, attempt, now) if attempt.checks else PaymentResult(Attempt.Status.BLOCKED)

        with patch.object(SandboxGateway, "process_attempt", pursue):
            self.act(advance_clock, self.store, end + timedelta(minutes=2))

    @rule(which=WHICH, how=one_of("reissue", "retry", "transfer", "link", "void"))
    def handle_unpaid(self, which, how):
        if invoice := self.invoice(which, "OPEN", "HELD", "UNCOLLECTIBLE"):
            action, *arguments = {
                "reissue": (unpaid_invoices.reissue_at_current_rates,),
                "retry": (unpaid_invoices.retry_now,),
                "transfer": (unpaid_invoices.record_transfer, "wire"),
                "link": (pay_invoice, "pm_card_ok", ""),
                "void": (unpaid_invoices.void_unpaid_invoice,),
            }[how]
            self.act(action, invoice, *arguments, self.now)

    @rule()
    def close_the_books(self):
        today = self.now.replace(hour=0, minute=0, second=0, microsecond=0)
        self.closed_books.append((today, "".join(export_csv("journal", self.store, None, today))))
