"""The quick ways give what the plain ones would."""

import random
import re
import threading
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime

import pytest
from django.db.models import F

from catalog.foundation.concurrency.thread_limits import one_thread_at_a_time
from catalog.foundation.database.prepared_querysets import Prepared, in_placeholder, number_array, placeholder
from catalog.foundation.formats.times import parse_timestamp
from subscriptions.models import Activity, Subscription

ISO = r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d(:\d\d([.,]\d+)?)?(Z|[+-]\d\d(:?[0-5]\d)?)?"


def plainly(text):
    try:
        moment = datetime.fromisoformat(re.fullmatch(ISO, text.upper(), re.ASCII)[0])
        return moment.replace(tzinfo=moment.tzinfo or UTC).astimezone(UTC)
    except (TypeError, ValueError, OverflowError):
        return None


def test_a_timestamp_reads_the_same_in_every_form_and_with_any_slip():
    dice, read = random.Random(1), 0
    for _ in range(30_000):
        letters = list(
            dice.choice(["2027-02-28", "0001-01-01", "9999-12-31"])
            + dice.choice(["T23:59", "t23:59:59", " 00:00:00"])
            + dice.choice(["", "", ".9", ",5", ".999999", ".9999999", ".999999999"])
            + dice.choice(["", "Z", "z", "+00:00", "-0530", "+23", "+23:59"])
        )
        for _ in range(dice.randrange(3)):
            at = dice.randrange(len(letters))
            letters[at : at + dice.randrange(2)] = dice.choice(["", '"', "\\u0032", *"0246:.+-Z \n\0٣\ud800"])
        text = "".join(letters)
        assert parse_timestamp(text) == plainly(text), text
        read += plainly(text) is not None
    assert read > 5000


def test_a_prepared_queryset_reads_what_django_would(shop):
    ids = [shop.subscribe().row.pk for _ in range(2)]
    rows = Subscription.objects.select_related("customer", "coupon").order_by("pk")
    prepared = Prepared(
        lambda: rows.filter(in_placeholder("pk", "ids"), store=placeholder("store")).exclude(status="PAUSED")
    )

    def facts(row):
        values = [
            {name: each for name, each in vars(it).items() if name != "_state"} for it in (row, row.customer)
        ]
        return values, row.coupon

    found = prepared.objects(ids=number_array(ids), store=shop.store.pk)
    assert (len(found), list(map(facts, found))) == (2, list(map(facts, rows.filter(pk__in=ids))))
    with pytest.raises(Subscription.DoesNotExist):
        prepared.get(ids=number_array([]), store=shop.store.pk)


def test_a_row_that_is_often_saved_keeps_its_text_and_takes_what_django_takes(shop):
    text = "null \\ \" ' %s %(row)s \n 𝄞"
    line = Activity(subscription=shop.subscribe().row, at=datetime(2027, 3, 1, 1, 2, 3, 4, UTC), text=text)
    line.save()
    stored = Activity.objects.filter(pk=line.pk).values_list("text", "at__second").get
    assert stored() == (text, 3)
    line.text, line.at = "null", line.at.replace(second=9)
    line.save(update_fields=["text"])
    assert stored() == ("null", 3)
    line.text = F("text")
    line.save()
    assert stored() == ("null", 9)
    with pytest.raises(ValueError, match="nope"):
        line.save(update_fields=["nope"])


def test_a_turn_is_waited_for_until_it_ends_or_patience_does():
    had = threading.Event()

    def take(patience):
        with one_thread_at_a_time("a test", patience):
            had.set()

    with ThreadPoolExecutor(1) as pool, one_thread_at_a_time("a test", 0) as end:
        pool.submit(take, 0.01).result(30)
        had.clear()
        pool.submit(take, 60)
        assert not had.wait(0.05)
        end()
        assert had.wait(30)
