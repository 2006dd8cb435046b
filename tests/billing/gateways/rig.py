"""What the tests of a live store share."""

import html
from datetime import timedelta

from django.utils import timezone
from django.utils.html import strip_tags

from billing.admin.home.needs_attention import needs_attention
from billing.renewals.due_work import run_due
from config.monitoring.metrics import InstallationCollector
from subscriptions.models import Email
from tests.support.visitor import Visitor

OPERATORS = "money@store.example"


class Renewal:
    """A subscription of 1000 with 500 units used, whose renewal is due at `at`. Time is passed in."""

    def __init__(self, live, stripe, behaviour="ok", base=1000, **product):
        self.card, self.store = stripe.add_card(), live.store
        self.sub = live.sign_up(live.customer(card=self.card), live.product(base, [{}], **product))
        self.sub.report(500)
        stripe.behaviour[self.card] = behaviour
        stripe.calls.clear()
        self.at = self.sub.row.period.end

    def run(self, **later):
        run_due(self.store.pk, self.at + timedelta(**later))

    @property
    def last_email(self):
        return Email.objects.filter(store=self.store).latest("pk").text


def open_stripes_page(url, visitor=None):
    response = (visitor or Visitor()).submit(url, follow=False)
    assert response.status_code == 303
    return response.headers["Location"]


def mail(live, *, to_operators):
    emails = Email.objects.filter(store=live.store).order_by("pk")
    return list(emails.filter(to=OPERATORS) if to_operators else emails.exclude(to=OPERATORS))


def attention(live):
    items = needs_attention(live.store, timezone.now() - timedelta(days=30))
    return "\n".join(
        html.unescape(strip_tags(item))
        for item in items
        if "worker" not in item and "mail" not in item.lower()
    )


def metric(name):
    return (
        next(each for each in InstallationCollector().collect() if each.name == f"meterbook_{name}")
        .samples[0]
        .value
    )


def set_key(live, key):
    return live.put("/gateways/stripe", {"secretKey": key})
