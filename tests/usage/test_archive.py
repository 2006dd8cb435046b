"""The events of settled periods move into Parquet, and no bill changes."""

import io
import json
from decimal import Decimal

import boto3
import duckdb
import pyarrow as arrow
import pytest
from django.core.management import CommandError, call_command
from moto.server import ThreadedMotoServer
from pyarrow import parquet

from billing.verify.stores import verify_store
from tests.billing.pages.test_portal import signed_in
from tests.support.admin import Desk
from tests.support.receivers import free_port
from usage.archive import archiving, files
from usage.models import ArchiveFile, Event, Upload
from usage.tasks import archive_old_events

pytestmark = pytest.mark.ci

METERS = [
    {
        "quantities": "DECIMAL",
        "lateEvents": "NEXT_PERIOD",
        "dimensionKey": "model",
        "dimensionRates": {"große": 5},
    },
    {"eventName": "users", "aggregation": "UNIQUE_COUNT", "valueKey": "user", "unitPrice": 100},
    {"eventName": "seats", "aggregation": "LAST", "carriesOver": True, "unitPrice": 10},
]


def usage(shop, action, *options):
    call_command("usage", action, "--store", shop.id, *map(str, options), stdout=(output := io.StringIO()))
    return output.getvalue().strip()


@pytest.fixture
def archive(shop, tmp_path):
    return lambda before="2030-01-01", to=tmp_path: usage(shop, "archive", "--before", before, "--to", to)


@pytest.fixture
def sub(shop):
    """Its periods start on the 15th. It has six events in the first, and one in the fifth."""
    shop.advance_to("2027-03-15")
    sub = shop.buy(shop.product(1000, METERS))
    sub.report(100, external_id="a", metadata={"model": "große", "ip": "192.0.2.7"})
    sub.report(9000, external_id="false")
    sub.void("false")
    sub.report(3, name="seats")
    shop.advance_to("2027-04-02")
    sub.report(20.000000001, external_id="b")
    for _ in range(2):
        sub.report(1, name="users", metadata={"user": "ann"})
    shop.advance_to("2027-07-20")
    sub.report(7, external_id="young")
    assert sub.charges == [1000, 1650, 1030, 1030, 1030]
    return sub


def stored(sub):
    return Event.objects.filter(customer=sub.row.customer).count()


def all_that_is_read(sub):
    shop, dates = sub.shop, {"from": "2027-03-01", "to": "2027-08-01"}
    proposal = {**dates, "meters": [{"meterId": sub.product["meters"][1]["id"], "unitPrice": 7}]}
    visitor = signed_in(sub)
    return [
        sub.usage,
        sub.invoices,
        shop.get("/reports/revenue"),
        shop.get("/usage/series", event_name="units", **dates),
        shop.post(f"/products/{sub.product['id']}/simulations", proposal),
        shop.send("GET", "/exports/events").text,
        shop.send("GET", "/exports/events", **{"from": "2027-04-02", "to": "2027-04-03"}).text,
        visitor.get(f"{visitor.home}{sub.id}/usage.csv?period=1").text,
    ]


def test_settled_events_move_and_nothing_that_is_read_changes(shop, sub, archive, tmp_path):
    shop.patch("", {"portalAllows": ["USAGE"]})
    before = all_that_is_read(sub)
    assert archive("2027-04-14") == "Archived 0 events in 0 files."
    assert archive().splitlines() == [
        "Nothing younger than 90 days is taken, so it stops at 2027-04-21T00:00:00.000Z.",
        "Archived 6 events in 2 files.",
    ]
    assert (stored(sub), all_that_is_read(sub), archive("2027-04-15")) == (
        1,
        before,
        "Archived 0 events in 0 files.",
    )

    listed = shop.get("/usage", subscription_id=sub.id)
    assert (listed["pagination"]["total"], listed["archivedBefore"]) == (1, "2027-04-15T00:00:00.000Z")
    assert "It may be in the archive" in Desk(shop).read("usage/event/?q=a")
    shop.advance_to("2027-08-15")
    assert sub.charges[-1] == 1037

    rows = duckdb.sql(f"""
        SELECT month, metadata ->> 'model', sum(quantity) FROM '{tmp_path}/*/*/*.parquet'
        WHERE event_name = 'units' AND voided_at IS NULL GROUP BY ALL ORDER BY ALL
    """)
    assert rows.fetchall() == [("2027-03", "große", 100), ("2027-04", None, Decimal("20.000000001"))]
    exported = before[5].splitlines()[0].lstrip("\ufeff").replace('"', "").split(",")
    assert parquet.read_schema(next(tmp_path.rglob("*.parquet"))).names[:10] == exported


def test_an_unpaid_period_stays(shop, archive):
    sub = shop.sign_up(product=shop.product(0, [{}]), collection="TRANSFER")
    sub.report(500)
    shop.advance_to("2027-08-01")
    assert (archive("2027-04-01"), stored(sub)) == ("Archived 0 events in 0 files.", 1)
    shop.post(f"/invoices/{next(each for each in sub.invoices if each['total'])['id']}/mark-paid")
    assert (archive("2027-04-01"), stored(sub)) == ("Archived 1 event in 1 file.", 0)


def test_a_repeat_from_archived_time_is_rejected_and_another_customer_is_not_affected(shop, sub, archive):
    archive()
    assert "archived time, before 2027-04-15" in sub.reason(100, "2027-03-15T00:00:00Z", external_id="a")
    sub.report(1, "2027-04-15T00:00:00Z")
    shop.sign_up(
        product=sub.product, startAt="2027-03-01T00:00:00Z", billPastPeriods=True, collection="TRANSFER"
    ).report(1, "2027-03-15T00:00:00Z")


def test_voiding_and_erasure_say_that_the_events_must_come_back_and_then_work(shop, sub, archive, tmp_path):
    other = shop.sign_up(product=sub.product)
    for each in (sub, other):
        each.report(5, metadata={"ip": "192.0.2.7"} if each is sub else {})
    shop.advance_to("2027-12-01")
    sub.report(2, external_id="a-new")
    archive()
    sub.report(4, external_id="a")

    for narrowed in ({}, {"external_ids": ["b", "a-new"]}, {"from": "2027-04-01T00:00:00Z"}):
        status, why = shop.refused(
            "POST", "/events/void", {"subscription_id": sub.id, "reason": "x", **narrowed}
        )
        assert (status, f"usage restore --store {shop.id} --customer {sub.customer_id}" in why) == (400, True)
    assert sub.void("a-new") == (1, -2)
    sub.do("cancel", immediate=True)
    assert "are archived" in shop.refused("POST", f"/customers/{sub.customer_id}/erase")[1]

    assert usage(shop, "restore", "--customer", sub.customer_id) == "Restored 8 events."
    assert (stored(sub), stored(other), sub.void("b"), sub.void("false")) == (10, 0, (1, -20), (0, 0))
    shop.post(f"/customers/{sub.customer_id}/erase")
    archive()
    assert "192.0.2.7" not in json.dumps(
        [parquet.read_table(each)["metadata"].to_pylist() for each in tmp_path.rglob("*.parquet")]
    )


def test_an_archived_import_is_not_undone_in_silence(shop, archive, tmp_path):
    sub, file = shop.ready_made(), tmp_path / "march.csv"
    file.write_text(f"subscription_id,event_name,quantity,event_at\n{sub.id},units,5,2027-03-01T00:00:00Z\n")
    usage(shop, "import", file)
    shop.advance_to("2027-08-01")
    archive()
    with pytest.raises(CommandError, match="rejected"):
        usage(shop, "import", file)
    first = Upload.objects.filter(store=shop.store).earliest("pk")
    assert "are archived" in Desk(shop).post(f"usage/upload/{first.pk}/do/void/", reason="x")


def raise_a_quantity(path):
    table = parquet.read_table(path, partitioning=None)
    parquet.write_table(
        table.set_column(3, "quantity", arrow.array([1] * len(table), table["quantity"].type)), path
    )


@pytest.mark.parametrize(
    ("harm", "state"),
    [
        (lambda path: path.unlink(), "missing"),
        (raise_a_quantity, "altered"),
        (lambda path: path.write_text("x"), "altered"),
    ],
)
def test_verify_names_a_file_that_is_missing_or_altered(shop, sub, archive, tmp_path, harm, state):
    archive()
    path = min(tmp_path.rglob("*.parquet"))
    whole = path.read_bytes()
    harm(path)
    of_file, of_customer = verify_store(shop.store)
    assert of_file == f"archive file {path}: the file is {state}, but should be intact"
    assert of_customer.startswith(
        f"customer {sub.customer_id}: their bills, not checked: archive file {path}"
    )

    why = f"the archive's file {path} is {state}"
    assert shop.refused("GET", "/exports/events")[1] == why
    with pytest.raises(CommandError, match=why):
        call_command("export", "events", "--store", shop.id)
    for bound in ({"from": "2027-04-01"}, {"to": "2027-03-01"}):
        assert shop.send("GET", "/exports/events", **bound).text.startswith('"id"')
    shop.patch("", {"portalAllows": ["USAGE"]})
    visitor = signed_in(sub)
    page = visitor.get(f"{visitor.home}{sub.id}/usage.csv?period=1")
    assert (page.status_code, "cannot be read just now" in page.text, path.name in page.text) == (
        503,
        True,
        False,
    )
    path.write_bytes(whole)


def test_verify_works_bills_out_from_the_files(shop, sub, archive):
    Event.objects.filter(customer=sub.row.customer, external_id="a").update(quantity=101)
    archive()
    shop.tampered_with = True
    assert any("is 500, but should be 505" in each for each in verify_store(shop.store))


def test_nothing_is_deleted_if_the_file_does_not_read_back(sub, archive, tmp_path, monkeypatch):
    monkeypatch.setattr(files, "_flush_to_disk", raise_a_quantity)
    with pytest.raises(CommandError, match="altered"):
        archive()
    assert (stored(sub), list(tmp_path.rglob("*.parquet"))) == (7, [])
    sub.report(1, "2027-03-20T00:00:00Z")


def test_a_void_between_writing_and_deleting_has_the_files_written_again(sub, archive, tmp_path, monkeypatch):
    close_time = archiving._close_time
    monkeypatch.setattr(archiving, "_close_time", lambda shares: (sub.void("b"), close_time(shares)))
    archive()
    assert duckdb.sql(f"SELECT count(*), count(voiding_key) FROM '{tmp_path}/*/*/*.parquet'").fetchall() == [
        (6, 2)
    ]


def test_customers_share_row_groups_and_runs(shop, archive, monkeypatch):
    monkeypatch.setattr(archiving, "MAX_CUSTOMERS", 2)
    for sub, thousands in zip([shop.ready_made() for _ in range(3)], (3, 11, 1), strict=True):
        for _ in range(thousands):
            shop.post(
                "/events",
                {"events": [{"subscription_id": sub.id, "event_name": "units", "quantity": 1}] * 1000},
            )
    shop.advance_to("2027-07-01")
    assert archive("2027-04-01") == "Archived 15000 events in 2 files."


@pytest.mark.parametrize(
    ("to", "why"),
    [
        ("gs://bucket", "must be a folder"),
        ("s3://key:secret@bucket", "no keys"),
        (__file__, "impossible to write"),
    ],
)
def test_a_place_that_cannot_be_used_is_named(sub, archive, to, why):
    with pytest.raises(CommandError, match=why):
        archive(to=to)
    assert (stored(sub), ArchiveFile.objects.filter(store=sub.shop.store).count()) == (7, 0)


def test_an_archive_can_be_moved(sub, archive, tmp_path):
    archive(to=tmp_path / "old")
    assert "Earlier files: 0 found here, and 2 still read from another place." in archive(to=tmp_path / "new")
    moved = archive(to=(tmp_path / "old").rename(tmp_path / "new"))
    assert "Earlier files: 2 found here, and 0 still read from another place." in moved
    assert list(verify_store(sub.shop.store)) == []


def test_on_s3(shop, sub, archive, monkeypatch):
    for name, value in {
        "ACCESS_KEY_ID": "x",
        "SECRET_ACCESS_KEY": "x",
        "DEFAULT_REGION": "us-east-1",
        "EC2_METADATA_DISABLED": "true",
    }.items():
        monkeypatch.setenv(f"AWS_{name}", value)
    server = ThreadedMotoServer("127.0.0.1", port := free_port(), verbose=False)
    server.start()
    try:
        s3 = boto3.client("s3", endpoint_url=f"http://127.0.0.1:{port}")
        s3.create_bucket(Bucket="events")
        archive(to=f"s3://events/billing?endpoint_override=127.0.0.1:{port}&scheme=http&region=us-east-1")
        keys = [each["Key"] for each in s3.list_objects_v2(Bucket="events")["Contents"]]
        assert (len(keys), stored(sub), list(verify_store(shop.store))) == (2, 1, [])
        assert usage(shop, "restore", "--customer", sub.customer_id) == "Restored 6 events."
    finally:
        server.stop()


def test_beat_archives_once_a_month_if_it_is_told_where(shop, sub, settings, tmp_path, monkeypatch):
    monkeypatch.setattr(archiving.Store, "objects", archiving.Store.objects.filter(public_id=shop.id))
    left = []
    for day, to in (("2027-07-20", ""), ("2027-07-31", tmp_path), ("2027-08-01", tmp_path)):
        settings.ARCHIVE_TO = str(to)
        shop.advance_to(day)
        archive_old_events()
        left.append(stored(sub))
    assert left == [7, 7, 1]
