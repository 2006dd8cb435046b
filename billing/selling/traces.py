"""Where a person shows outside their own rows: in mail, webhooks, stored answers, logs and reports."""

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

GONE = 410
_IDS = re.compile(r"[a-z]+_([0-9a-v]{24})").findall
_ADDRESSES = re.compile(r"[^\s\"<>(),;:\[\]\\=]+@[\w.-]*\w").findall


def _in_pages(rows: QuerySet[Any]) -> Iterator[Any]:
    after = 0
    while page := list(rows.filter(pk__gt=after).order_by("pk")[:500]):
        yield from page
        after = page[-1].pk


class Traces:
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
        # Without their prefixes, since an order has its invoice's id under another.
        self.ids = set(_IDS(" ".join([*ids, *customer.subscriptions.values_list("order_id", flat=True)])))

        addresses = {customer.email, customer.billing_email, *attempts.values_list("email", flat=True)}
        addresses |= set(customer.invoice_emails)
        addresses |= {invoice.buyer.email for invoice in customer.invoices.only("buyer_fields", "customer")}
        addresses |= {checkout.buyer.email for checkout in checkouts if checkout.buyer}
        self.addresses = {address.lower() for address in addresses if address}

    def _in(self, text: str) -> bool:
        found = (address.lstrip("'") for address in _ADDRESSES(text.lower())) if "@" in text else ()
        return not (self.ids.isdisjoint(_IDS(text)) and self.addresses.isdisjoint(found))

    def _clear_audit_log(self) -> None:
        """It also tells of addresses that they had before."""
        for entry in _in_pages(
            AuditEntry.objects.filter(store=self.store_id).exclude(details={}, changes=[])
        ):
            said = json.dumps([entry.details, entry.changes], ensure_ascii=False)
            if self._in(f"{entry.action} {entry.target} {said}"):
                if entry.target == self.customer.public_id:
                    emails = [entry.details[name] for name in entry.details if name.endswith("email")]
                    emails += [before for what, before, _ in entry.changes if what.lower().endswith("email")]
                    self.addresses |= {email.lower() for email in emails} - {""}
                AuditEntry.objects.filter(pk=entry.pk).update(details={}, changes=[])

    def _clear_mail(self) -> None:
        """Mail from before it was filed under its customer goes by its address."""
        Email.objects.filter(customer=self.customer).delete()
        unfiled = Email.objects.filter(store=self.store_id, customer=None)
        for address in self.addresses:
            unfiled.filter(to__iexact=address).delete()

    def _clear_webhooks(self) -> None:
        """One that is still due goes out with its ids alone."""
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
        """Each key stays used, so that a repeat of its request cannot make the customer again."""
        gone = json.dumps({"ok": False, "error": "the answer under this key was erased with its customer"})
        for request in _in_pages(IdempotentRequest.objects.filter(store=self.store_id, status__isnull=False)):
            if self._in(f"{request.route} {request.answer}"):
                IdempotentRequest.objects.filter(pk=request.pk).update(status=GONE, answer=gone)

    def _clear_reports(self) -> None:
        customer = self.customer
        names = {customer.public_id, customer.external_id, *self.subscription_ids} - {""}
        Rejection.objects.filter(store=self.store_id, addressed_to__in=names).delete()
        uploads = Upload.objects.filter(store=self.store_id, finished=True)
        uploads.exclude(content=b"").update(
            content=b""
        )  # A kept file cannot be searched in every form it may have.
        for upload in _in_pages(uploads.only("first_rows", "report")):
            rows = [row for row in upload.first_rows if row[1] not in names]
            report = [row for row in upload.report if not any(name in row[1] for name in names)]
            if (rows, report) != (upload.first_rows, upload.report):
                uploads.filter(pk=upload.pk).update(first_rows=rows, report=report)
        naming = f" from {customer}, "
        Email.objects.filter(store=self.store_id, customer=None, text__contains=naming).delete()
        for mismatch in Mismatch.objects.filter(store=self.store_id, text__contains=naming):
            mismatch.text = mismatch.text.replace(naming, f" from {customer.public_id}, ")
            mismatch.save(update_fields=["text"])

    def clear(self) -> None:
        self._clear_audit_log()
        self._clear_mail()
        self._clear_webhooks()
        self._clear_answers()
        self._clear_reports()
