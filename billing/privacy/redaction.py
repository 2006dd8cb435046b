"""Redacts an erased customer's personal data from the records that only mention them.

Those are the audit log, emails, webhook bodies, stored API responses, rejections, import reports and Stripe
mismatches.
"""

import json
import re
from collections.abc import Iterator
from functools import reduce
from operator import or_
from typing import Any

from django.db.models import Q, QuerySet

from billing.models import Attempt, Checkout, Mismatch, OneOff, Refund
from catalog.stores.models import AuditEntry, IdempotentRequest
from subscriptions.models import Customer, Email
from subscriptions.webhooks.models import Delivery
from usage.models import Rejection, Upload

HTTP_GONE = 410
# Returns the public ids in a text, without their prefixes.
_find_ids = re.compile(r"[a-z]+_([0-9a-v]{24})").findall
_find_addresses = re.compile(r"[^\s\"<>(),;:\[\]\\=]+@[\w.-]*\w").findall


def _in_pages(rows: QuerySet[Any]) -> Iterator[Any]:
    after = 0
    while page := list(rows.filter(pk__gt=after).order_by("pk")[:500]):
        yield from page
        after = page[-1].pk


class Redaction:
    """The redaction of one customer, who is recognised by their ids and their email addresses.

    Create it before the customer's own rows are cleared, because it collects the addresses from them.
    """

    def __init__(
        self, customer: Customer, checkouts: QuerySet[Checkout], attempts: QuerySet[Attempt]
    ) -> None:
        self.customer, self.store_id = customer, customer.store_id
        self.checkout_ids = list(checkouts.values_list("public_id", flat=True))
        self.subscription_ids = list(customer.subscriptions.values_list("public_id", flat=True))
        others: list[Any] = [
            attempts,
            customer.invoices,
            customer.cards,
            customer.ledger,
            Refund.objects.filter(invoice__customer=customer),
            OneOff.objects.filter(subscription__customer=customer),
        ]
        ids = [customer.public_id, *self.checkout_ids, *self.subscription_ids]
        ids += [each for rows in others for each in rows.values_list("public_id", flat=True)]
        # Ids are compared without their prefixes, since an order has its invoice's id under another prefix.
        self.ids = set(
            _find_ids(" ".join([*ids, *customer.subscriptions.values_list("order_id", flat=True)]))
        )

        addresses = {customer.email, customer.billing_email, *attempts.values_list("email", flat=True)}
        addresses |= set(customer.invoice_emails)
        addresses |= {invoice.buyer.email for invoice in customer.invoices.only("buyer_fields", "customer")}
        addresses |= {checkout.buyer.email for checkout in checkouts if checkout.buyer}
        self.addresses = {address.lower() for address in addresses if address}

    def _mentions_customer(self, text: str) -> bool:
        """Returns whether the text contains one of the customer's ids or email addresses."""
        if not self.ids.isdisjoint(_find_ids(text)):
            return True
        if "@" not in text:
            return False
        return any(address.lstrip("'") in self.addresses for address in _find_addresses(text.lower()))

    def _clear_audit_log(self) -> None:
        """Empties the details of the audit entries that mention the customer.

        It also collects their former email addresses from those entries, so it must run first.
        """
        for entry in _in_pages(
            AuditEntry.objects.filter(store=self.store_id).exclude(details={}, changes=[])
        ):
            content = json.dumps([entry.details, entry.changes], ensure_ascii=False)
            if self._mentions_customer(f"{entry.action} {entry.target} {content}"):
                if entry.target == self.customer.public_id:
                    emails = [entry.details[name] for name in entry.details if name.endswith("email")]
                    emails += [before for what, before, _ in entry.changes if what.lower().endswith("email")]
                    self.addresses |= {email.lower() for email in emails} - {""}
                AuditEntry.objects.filter(pk=entry.pk).update(details={}, changes=[])

    def _clear_mail(self) -> None:
        """Deletes the customer's emails. Older emails are linked to no customer, and are found by address."""
        Email.objects.filter(customer=self.customer).delete()
        unfiled = Email.objects.filter(store=self.store_id, customer=None)
        for address in self.addresses:
            unfiled.filter(to__iexact=address).delete()

    def _clear_webhooks(self) -> None:
        """Reduces each webhook body about the customer to its ids. A pending one is sent in that form."""
        named = reduce(
            or_, (Q(payload__contains=each) for each in [self.customer.public_id, *self.checkout_ids])
        )
        for delivery in _in_pages(Delivery.objects.filter(named, store=self.store_id)):
            payload = json.loads(delivery.payload)
            ids = {
                name: {"id": part["id"]} for name, part in payload["data"].items() if part and "id" in part
            }
            payload["data"] = ids | {"erased": True}
            Delivery.objects.filter(pk=delivery.pk).update(payload=json.dumps(payload))

    def _clear_answers(self) -> None:
        """Replaces each stored API response that mentions the customer with a 410.

        Its idempotency key stays used, so that repeating the request cannot create the customer again.
        """
        gone = json.dumps({"ok": False, "error": "the answer under this key was erased with its customer"})
        for request in _in_pages(IdempotentRequest.objects.filter(store=self.store_id, status__isnull=False)):
            if self._mentions_customer(f"{request.route} {request.answer}"):
                IdempotentRequest.objects.filter(pk=request.pk).update(status=HTTP_GONE, answer=gone)

    def _clear_reports(self) -> None:
        """Removes the customer from rejections, import reports, and Stripe mismatches and their emails."""
        customer = self.customer
        names = {customer.public_id, customer.external_id, *self.subscription_ids} - {""}
        Rejection.objects.filter(store=self.store_id, addressed_to__in=names).delete()
        uploads = Upload.objects.filter(store=self.store_id, finished=True)
        # A stored file cannot be searched in every format it may have, so all the store's are emptied.
        uploads.exclude(content=b"").update(content=b"")
        for upload in _in_pages(uploads.only("first_rows", "report")):
            rows = [row for row in upload.first_rows if row[1] not in names]
            report = [row for row in upload.report if not any(name in row[1] for name in names)]
            if (rows, report) != (upload.first_rows, upload.report):
                uploads.filter(pk=upload.pk).update(first_rows=rows, report=report)
        # This is how reconciliation names a customer in the text of a mismatch.
        naming = f" from {customer}, "
        Email.objects.filter(store=self.store_id, customer=None, text__contains=naming).delete()
        for mismatch in Mismatch.objects.filter(store=self.store_id, text__contains=naming):
            mismatch.text = mismatch.text.replace(naming, f" from {customer.public_id}, ")
            mismatch.save(update_fields=["text"])

    def redact(self) -> None:
        self._clear_audit_log()
        self._clear_mail()
        self._clear_webhooks()
        self._clear_answers()
        self._clear_reports()
