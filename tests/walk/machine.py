"""Every action, mixed at random on a few customers, and what must hold at the end."""

from billing.models import Attempt, Invoice, LedgerEntry
from billing.privacy.erasure import erase_customer
from billing.renewals.due_work import run_due
from billing.renewals.sandbox_clock import advance_clock
from billing.reports.exports import export_csv
from billing.selling import lifecycle
from billing.verify.stores import verify_store
from tests.walk import invariants
from tests.walk.life_rules import LifeRules
from tests.walk.money_rules import MoneyRules
from tests.walk.terms_rules import TermsRules
from tests.walk.usage_rules import UsageRules
from usage.archive.restoring import restore_usage


class Walk(UsageRules, LifeRules, TermsRules, MoneyRules):
    def audit(self):
        assert not (differences := list(verify_store(self.store))), "\n".join(differences)

    def check(self):
        """The invariants read the database alone, so the archive is emptied once the auditor has read it."""
        self.audit()
        if sum(restore_usage(customer) for customer in self.customers):
            self.audit()
        assert sorted(self.stored_ids()) == sorted(self.acknowledged)
        for day, journal in self.closed_books:
            assert "".join(export_csv("journal", self.store, None, day)) == journal
        for customer in self.customers:
            invariants.no_more_came_back_than_was_paid(customer)
            invariants.the_money_matches_the_documents(customer)
            invariants.each_event_is_billed_once_or_says_why_not(customer, self.acknowledged)
            invariants.periods_meet(customer)

    def teardown(self):
        if not hasattr(self, "sent"):
            return
        advance_clock(self.store, self.now)
        rows = [model.objects.filter(store=self.store) for model in (Invoice, Attempt, LedgerEntry)]
        before = [list(each.order_by("pk").values()) for each in rows]
        run_due(self.store.pk, self.now)
        assert [list(each.order_by("pk").values()) for each in rows] == before
        self.check()
        self.erase_someone()
        self.archive_folder.cleanup()

    def erase_someone(self):
        customer = self.customers[0]
        for subscription in self.live().filter(customer=customer):
            self.act(lifecycle.cancel_now, subscription, self.now, "VOID")
        if self.act(erase_customer, customer, self.now):
            self.audit()
