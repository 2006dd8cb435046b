import threading
from functools import partial
from itertools import count

import pytest

from billing.tasks import bill_store, sweep_billing
from catalog.foundation.formats.times import read_time
from subscriptions.models import Subscription
from tests.support.shop import in_parallel

pytestmark = pytest.mark.ci


def test_a_renewal_run_twice_or_by_many_workers_charges_once(shop):
    product = shop.product(meters=[{}])
    subs = [shop.buy(product) for _ in range(6)]
    for sub in subs:
        sub.report(500)
    shop.set_clock_without_billing("2027-04-01")
    work = partial(bill_store, shop.store.pk)

    in_parallel(work, work, work, work, partial(shop.advance_to, "2027-04-01"))
    work()

    assert [(sub.charges, len(sub.invoices)) for sub in subs] == [([1000, 1500], 2)] * 6


def test_events_sent_while_periods_close_are_each_billed_once(shop):
    sub = shop.subscribe(product={"billingInterval": "WEEKLY"})

    def report():
        for _ in range(25):
            receipt = sub.send(*[{"event_name": "units", "quantity": 1}] * 10)
            assert (receipt["accepted"], receipt["rejected"]) == (10, [])

    def close():
        for day in ("03-08", "03-15", "03-22", "03-29", "04-05"):
            shop.advance_to(f"2027-{day}")

    in_parallel(report, report, report, report, close)
    shop.advance_to("2027-04-12")

    assert len(sub.charges) == 7
    assert sum(sub.charges) == 7 * 1000 + 1000


def test_the_same_ids_in_opposite_orders_neither_deadlock_nor_double(shop):
    sub = shop.subscribe()

    def report(step):
        batches = [
            [{"event_name": "units", "quantity": 1, "external_id": f"{n}-{i}"} for i in range(100)]
            for n in range(10)
        ]
        return sum(sub.send(*batch[::step])["accepted"] for batch in batches)

    assert sum(in_parallel(*[partial(report, step) for step in (1, -1, 1, -1)])) == 1000
    assert sub.quantity == 1000


def test_batches_that_span_subscriptions_do_not_deadlock(shop):
    product = shop.product(meters=[{}])
    subs = [shop.buy(product) for _ in range(4)]
    for sub in subs[:2]:
        shop.put(f"{sub.path}/limits", {"spendCap": 10_000})

    def report(step):
        for _ in range(10):
            shop.post(
                "/events",
                {
                    "events": [
                        {"event_name": "units", "quantity": 1, "subscription_id": s.id} for s in subs[::step]
                    ]
                },
            )

    in_parallel(*[partial(report, step) for step in (1, -1, 1, -1)])
    assert [sub.quantity for sub in subs] == [40] * 4


@pytest.mark.parametrize("round_number", range(5))
def test_a_meters_lock_holds_against_its_first_event(shop, round_number):
    sub = shop.subscribe()
    receipt, renaming = in_parallel(
        partial(sub.try_report, 1), partial(shop.send, "PATCH", sub.meter_path, {"eventName": "renamed"})
    )
    assert (receipt["accepted"], renaming.status_code) in [(1, 409), (0, 200)]


def test_the_limit_of_ten_meters_holds_against_concurrent_requests(shop):
    path = f"/products/{shop.product()['id']}/meters"
    bodies = [{"eventName": f"m{n}", "aggregation": "SUM", "unitPrice": 1} for n in range(14)]
    answers = in_parallel(*[partial(shop.send, "POST", path, body) for body in bodies])
    assert sorted(answer.status_code for answer in answers) == [201] * 10 + [400] * 4


def test_a_checkout_paid_from_many_tabs_charges_once(shop):
    checkout = shop.checkout(shop.product())
    pay = partial(
        shop.send, "POST", f"{shop.public}/checkouts/{checkout['id']}/pay", {"payment_method": "pm_card_ok"}
    )
    assert {answer.status_code for answer in in_parallel(*[pay] * 6)} <= {200, 400}
    assert [charge["amount"] for charge in shop.listed("/sandbox/charges")] == [1000]
    assert len(shop.listed("/subscriptions")) == 1


def test_the_sweep_asks_for_work_only_where_some_is_due(shop, open_shop, monkeypatch):
    idle = open_shop()
    idle.subscribe()
    due = shop.subscribe()
    Subscription.objects.filter(pk=due.row.pk).update(due_at=read_time("2027-03-01"))
    asked = []
    monkeypatch.setattr(
        "billing.tasks.enqueue_on_commit", lambda task, store_id, queue: asked.append(store_id)
    )
    sweep_billing()
    assert (asked.count(shop.store.pk), asked.count(idle.store.pk)) == (1, 0)


def test_a_rate_edited_while_periods_close_leaves_each_bill_wholly_before_or_after(shop):
    """The auditor, which runs as the test ends, is what would notice a bill that the dated rates do not explain."""
    product = shop.product(meters=[{}])
    subs = [shop.sign_up(product=product) for _ in range(6)]
    for sub in subs:
        sub.report(100)
    shop.set_clock_without_billing("2027-04-01")
    store_id, billed, rates = shop.store.pk, threading.Event(), count(2)

    def bill():
        bill_store(store_id)
        billed.set()

    def edit():
        while not billed.is_set():
            shop.patch(subs[0].meter_path, {"unitPrice": next(rates)})

    in_parallel(bill, bill, edit)
    bill_store(store_id)
    highest = next(rates)
    assert {sub.charges[1] for sub in subs} <= {1000 + 100 * rate for rate in range(1, highest)}
