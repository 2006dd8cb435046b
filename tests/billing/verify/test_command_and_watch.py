import io
import json

import pytest
import requests
from django.core.management import CommandError, call_command

from billing.models import Difference, Invoice
from billing.tasks import audit_new_invoices
from config.celery import SWEEPS
from tests.support.admin import logged_in, make_operator


def verify(shop, *options):
    """Whether it passed, and what it wrote."""
    output = io.StringIO()
    try:
        call_command("verify", "--store", shop.id, *options, stdout=output)
    except CommandError:
        return False, output.getvalue()
    return True, output.getvalue()


@pytest.fixture
def sub(shop):
    made = shop.ready_made()
    shop.advance_to("2027-04-01")
    return made


def set_first_tax(sub, amount):
    Invoice.objects.filter(subscription=sub.row, number=1).update(tax_amount=amount)


def test_a_difference_names_the_customer_the_document_and_both_figures(shop, sub):
    assert verify(shop) == (True, "Checked 1 customer in 1 store: 0 differences.\n")
    set_first_tax(sub, 7)
    document = f"invoice INV-000001 ({sub.invoices[0]['id']})"
    assert verify(shop) == (
        False,
        f"customer {sub.customer_id}: {document}: its tax is 7, but should be 0\n"
        f"the books of store {shop.id}: the journal's receivable for USD is 7, but should be 0\n",
    )
    found = {
        "store": shop.id,
        "customer": sub.customer_id,
        "document": document,
        "what": "its tax",
        "says": "7",
        "should": "0",
    }
    in_the_books = {
        "customer": None,
        "document": f"the books of store {shop.id}",
        "what": "the journal's receivable for USD",
    }
    passed, output = verify(shop, "--json")
    assert (passed, json.loads(output)) == (
        False,
        {
            "differences": [found, found | in_the_books],
            "stores": 1,
            "customers": 1,
            "invoices": 2,
            "invoicesCheckedAgainstOwnCopies": 0,
        },
    )
    set_first_tax(sub, 0)


def test_since_leaves_out_older_documents(shop, sub):
    set_first_tax(sub, 7)
    assert [verify(shop, "--since", day)[0] for day in ("2027-03-01", "2027-03-02")] == [False, True]
    assert json.loads(verify(shop, "--since", "2027-03-02", "--json")[1])["invoices"] == 1
    with pytest.raises(CommandError, match="--since is not a valid ISO timestamp"):
        call_command("verify", "--since", "March")
    set_first_tax(sub, 0)


def test_beat_shows_a_difference_on_the_dashboard_and_in_the_metrics_until_it_is_mended(shop, sub, settings):
    settings.METRICS_TOKEN, operator = "scrape", logged_in(make_operator(shop))
    Invoice.objects.exclude(store=shop.store).update(audited=True)

    def audit():
        audit_new_invoices()
        metrics = requests.get(f"{shop.site}/metrics", headers={"Authorization": "Bearer scrape"}).text
        assert "meterbook_unaudited_invoices 0.0" in metrics
        return "the auditor found: 1" in operator.get(
            "/admin/"
        ).text, 'differences{stores="sandbox"} 1.0' in metrics

    set_first_tax(sub, 7)
    assert (SWEEPS[audit_new_invoices.name] < 3600, audit()) == (True, (True, True))
    assert "its tax is 7, but should be 0" in operator.get("/admin/billing/difference/").text
    found = Difference.objects.filter(store=shop.store)
    operator.post(f"/admin/billing/difference/{found.get().pk}/do/accept/")
    assert (audit(), found.get().accepted) == ((False, False), True)
    set_first_tax(sub, 8)
    assert audit() == (True, True)
    set_first_tax(sub, 0)
    assert (audit(), found.exists()) == ((False, False), False)
