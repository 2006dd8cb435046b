import io
import unicodedata
from datetime import datetime

import openpyxl
import pytest

pytestmark = pytest.mark.ci

CLEAN = """subscription_id,event_name,quantity,event_at,external_id,city
@,units,1500,2027-03-13T10:00:00Z,a-1,Zürich
@,units,20,2027-03-14T11:30:00Z,,Köln
@,units,20,2027-03-14T11:30:00Z,,Köln
"""
EXPECTED = [(1500, "2027-03-13T10:00", "Zürich"), *[(20, "2027-03-14T11:30", "Köln")] * 2]


def stored(sub):
    events = sub.shop.listed("/usage", subscription_id=sub.id)
    return [(event["quantity"], event["eventAt"][:16], event["metadata"].get("city")) for event in events]


def workbook(sub):
    book, file = openpyxl.Workbook(), io.BytesIO()
    book.active.append(["Notes"])
    sheet = book.create_sheet()
    sheet.append(["March usage"])
    sheet.append([None, "Subscription ID", "Event Name", "Quantity", "Event At", "External ID", "City"])
    for (quantity, at, city), external_id in zip(EXPECTED, ["a-1", None, None], strict=True):
        sheet.append([None, sub.id, "units", float(quantity), datetime.fromisoformat(at), external_id, city])
    book.save(file)
    return file.getvalue()


JSON_LINES = "\n".join(
    f'{{"subscription_id": "@", "event_name": "units", "quantity": {quantity}, "event_at": "{at}Z", {rest}}}'
    for (quantity, at, _), rest in zip(
        EXPECTED,
        ['"external_id": "a-1", "city": "Zürich"', '"city": "Köln"', '"metadata": {"city": "Köln"}'],
        strict=True,
    )
)
SAVED_AGAIN = {
    "a byte-order mark": (CLEAN, "utf-8-sig"),
    "UTF-16": (CLEAN.replace(",", "\t"), "utf-16"),
    "UTF-16 with no mark": (CLEAN, "utf-16-be"),
    "Windows-1252 and CRLF": (CLEAN.replace("\n", "\r\n"), "cp1252"),
    "semicolons": ("sep=;\n" + CLEAN.replace(",", ";").replace("1500", "1.500,00"), "utf-8"),
    "a title, empty rows and capitals": (
        "Usage, March\n\n"
        + CLEAN.replace("event_name", " Event Name ").replace("city", "CITY").replace("\n@", "\n,,,\n@"),
        "utf-8",
    ),
    "local dates": (
        CLEAN.replace("2027-03-13T10:00:00Z", "13/03/2027 10:00").replace(
            "2027-03-14T11:30:00Z", '"Mar 14, 2027 11:30 AM"'
        ),
        "utf-8",
    ),
    "JSON Lines": (JSON_LINES, "utf-8"),
}


@pytest.mark.parametrize("form", [*SAVED_AGAIN, "xlsx"])
def test_a_file_as_people_save_it_is_the_same_file(sub, run, form):
    content, encoding = SAVED_AGAIN.get(form) or (workbook(sub), "")
    assert run(content, encoding=encoding) == ["3 accepted, 0 duplicates, 0 rejected."]
    assert stored(sub) == EXPECTED
    assert run(CLEAN) == ["0 accepted, 3 duplicates, 0 rejected."]


def test_an_extended_file_adds_only_its_new_rows(run):
    run(CLEAN)
    assert run(CLEAN + CLEAN.splitlines()[-1]) == ["1 accepted, 3 duplicates, 0 rejected."]


def test_a_dry_run_stores_nothing_and_locks_nothing(sub, run, monkeypatch):
    monkeypatch.setattr("usage.importing.importer.BATCH", 2)
    assert run(CLEAN + CLEAN.splitlines()[1], "--dry-run") == [
        "Dry run, nothing stored: 3 accepted, 1 duplicates, 0 rejected."
    ]
    assert stored(sub) == []
    assert sub.shop.patch(sub.meter_path, {"aggregation": "MAX"})


@pytest.mark.parametrize(
    ("cells", "reason"),
    [
        ('"1,500",2027-03-04,', "quantity '1,500' could be 1500 or 1 and a fraction; set the decimal mark"),
        ("1.500,2027-03-04,", "quantity '1.500' could be 1500 or 1 and a fraction; set the decimal mark"),
        ("1,03/04/2027,", "event_at '03/04/2027' could have the day or the month first; set the date order"),
        ("1,13/03/27,", "event_at '13/03/27' needs a year of four digits"),
        ("1,46450.5,", "event_at '46450.5' is not a date and time"),
        ("1,,", "event_at is blank, in a file that gives times"),
        ("1,,1.23457E+11", "external_id '1.23457E+11' has lost digits to a spreadsheet"),
        ("1,500,2027-03-04,x", "a value stands under no heading"),
        ('1,"2027"-03-04,', "its quotes do not pair up"),
        ("1,2027-02-01,", "event_at is before the current period start"),
    ],
)
def test_a_doubtful_row_is_refused_by_its_line_and_the_rest_go_in(run, cells, reason):
    first, summary, failure = run(
        f"subscription_id,event_name,quantity,event_at,external_id\n@,units,{cells}\n@,units,5,2027-03-05,ok\n"
    )
    assert first.startswith(f"line 2: {reason}")
    assert (summary, failure[:7]) == ("1 accepted, 0 duplicates, 1 rejected.", "failed:")


@pytest.mark.parametrize(
    ("options", "row"),
    [
        (["--decimal-mark", ".", "--date-order", "mdy"], (1500, "2027-03-04T09:00", None)),
        (
            ["--decimal-mark", ",", "--date-order", "mdy", "--timezone", "Europe/Berlin"],
            ("1.5", "2027-03-04T08:00", None),
        ),
    ],
)
def test_options_settle_what_is_ambiguous(sub, run, options, row):
    run("subscription_id;event_name;quantity;event_at\n@;units;1,500;03/04/2027 9:00\n", *options)
    assert stored(sub) == [row]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "no header was found"),
        (b"a,b\n1,2\n", "no header was found"),
        (b"subscription_id,event_name,x,X\n", "names 'x' twice"),
        (b"[{}]", "a JSON array"),
        (b"\xd0\xcf\x11\xe0", "old xls format"),
        (b"PK\x03\x04junk", "not an xlsx workbook"),
        ("subscription_id,event_name\né\n".encode() + "é\n".encode("cp1252"), "mixes UTF-8"),
    ],
)
def test_an_unreadable_file_says_why(run, content, cause):
    (failure,) = run(content)
    assert cause in failure


def test_a_row_keeps_its_id_when_its_accents_are_saved_apart(run):
    run(CLEAN)
    assert run(unicodedata.normalize("NFD", CLEAN)) == ["0 accepted, 3 duplicates, 0 rejected."]


def test_importing_our_own_export_adds_nothing(sub, run):
    for external_id in ("req-1", "-Xy9", "=cmd()", "'+a", "'b", " c", None):
        sub.report("1.125", external_id=external_id)

    output = run(sub.shop.send("GET", "/exports/events").content)

    reason = "external_id is missing or has blanks around it, so this exported event would count twice"
    assert output[:3] == [f"line 7: {reason}", f"line 8: {reason}", "0 accepted, 5 duplicates, 2 rejected."]
    assert sub.quantity == "7.875"


def test_an_exported_event_is_imported_with_its_id_and_metadata(open_shop, sub, run):
    theirs = open_shop().subscribe()
    theirs.report(5, external_id="-Xy9", metadata={"city": "Köln"})

    run(theirs.shop.send("GET", "/exports/events").text.replace(theirs.id, sub.id))

    (event,) = sub.shop.listed("/usage", subscription_id=sub.id)
    assert (event["quantity"], event["externalId"], event["metadata"]) == (5, "-Xy9", {"city": "Köln"})


@pytest.mark.parametrize(
    ("meant", "written"),
    [
        ("external_id", "exernal_id"),
        ("event_at", "timestamp"),
        ("event_at", "event_date"),
        ("quantity", "quantiy"),
    ],
)
def test_a_misspelt_heading_does_not_become_metadata(sub, run, meant, written):
    assert run(CLEAN.replace(meant, written))[0].startswith(
        f"line 2: {meant} is missing, and '{written}' looks meant for it; rename that column"
    )
    assert 1500 not in [quantity for quantity, _, _ in stored(sub)]
