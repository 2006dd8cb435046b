"""A worker in a process of its own, for a test to kill."""

import django

django.setup()

from django.conf import settings  # noqa: E402

import billing.gateways.stripe.gateway  # noqa: E402, F401
from billing.renewals.due_work import run_due  # noqa: E402


def work(stripe_url, store_id, now):
    settings.STRIPE_API_BASE = stripe_url
    run_due(store_id, now)
