"""The first-invoice page's advice on losing no usage, followed with its example reporter."""

import runpy
from datetime import UTC, datetime

import pytest

from tests.support.installation import PROJECT

Reporter = runpy.run_path(PROJECT / "docs/examples/reporter.py")["Reporter"]
END_OF_MARCH = datetime(2027, 3, 31, 23, 59, 58, tzinfo=UTC)


def report(sub, **quantities):
    """Starts a reporter, and sends events from the end of March by their ids. Returns what was rejected."""
    shop, rejected = sub.shop, []
    reporter = Reporter(
        shop.site,
        shop.id,
        shop.token,
        sub.id,
        on_rejected=lambda event, reason: rejected.append((event["external_id"], reason)),
    )
    for external_id, quantity in quantities.items():
        reporter.record("units", quantity, external_id=external_id, event_at=END_OF_MARCH)
    reporter.flush()
    return rejected


@pytest.fixture
def advised(shop):
    shop.patch("", {"graceHours": 1})
    return shop.subscribe(base=1000, cents_per_unit=1, meter={"lateEvents": "NEXT_PERIOD"})


def test_by_default_an_event_five_seconds_late_is_rejected_and_can_be_sent_again(shop):
    sub = shop.subscribe(base=1000, cents_per_unit=1)
    shop.advance_to("2027-04-01T00:00:05Z")
    assert report(sub, late=200) == [("late", "event_at is before the current period start")]

    shop.patch(sub.meter_path, {"lateEvents": "NEXT_PERIOD"})
    assert report(sub, late=200) == []

    shop.advance_to("2027-05-01")
    assert sub.charges == [1000, 1000, 1200]


def test_replaying_after_a_crash_bills_each_event_once(shop, advised):
    shop.advance_to("2027-04-01T00:00:05Z")
    assert report(advised, sent=200) == []

    shop.advance_to("2027-04-03")
    assert report(advised, sent=200, lost_in_the_crash=30) == []

    shop.advance_to("2027-05-02")
    assert advised.charges == [1000, 1200, 1030]


def test_only_the_grace_protects_the_last_period(shop, advised):
    shop.patch("", {"finalBaseFee": False})
    advised.do("cancel")
    shop.advance_to("2027-04-01T00:00:05Z")
    assert report(advised, in_time=200) == []

    shop.advance_to("2027-04-01T01:00:00Z")
    assert report(advised, late=30) == [("late", "subscription is not in a state that accepts usage events")]
    assert advised.charges == [1000, 200]
