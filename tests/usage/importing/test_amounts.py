"""A file bills what its clean twin bills, or is refused with the cause."""

import gzip
import io
import json
import unicodedata
from datetime import UTC, datetime

import openpyxl
import pyarrow as arrow
import pytest
from pyarrow import parquet

pytestmark = pytest.mark.ci

HEAD, AT = "subscription_id,event_name,quantity,event_at", "2027-03-08T09:15:33Z"
CITIES = {"Москва": "cp1251", "東京": "shift_jis", "北京": "gbk", "Łódź": "cp1250", "Zürich": "mac_roman"}
CITIES |= {"Plzeň": "cp1250", "Győr": "cp1250", "Köln": "cp850", "İzmir": "cp1254", "서울": "cp949"}
RATED = {
    "unitPrice": 2,
    "dimensionKey": "Site_Name",
    "dimensionRates": dict.fromkeys([*CITIES, "1", "true", "007", "2.0", "2", "gpu"], 25) | {"2": 3},
}
rated = pytest.mark.parametrize("sub", [RATED], ids=["rated"], indirect=True)


def billed(sub):
    return sub.current["usageAmount"]


def counts(accepted, duplicates=0):
    return [f"{accepted} accepted, {duplicates} duplicates, 0 rejected."]


def test_a_time_under_any_heading_is_not_taken_for_now(sub, run):
    for time in (
        *(
            "2027-03-08T09:15:00Z",
            "08.03.2027",
            "3/8/27 9:15 AM",
            "8. März 2027",
            "8 марта 2027 г.",
            "2027年3月8日",
        ),
        *(
            "March 8, 2027",
            "8-Mar-27",
            "1804497300",
            "1804497300000",
            "46454.385",
            "20270308",
            "20270308T091500Z",
        ),
    ):
        first, second, *_ = run(
            f"subscription_id;event_name;quantity;external_id;Zeit\n@;units;1;a;\n@;units;1;b;{time}\n"
        )
        assert "event_at is missing, and 'Zeit' looks meant for it" in first, time
        assert first[7:] == second[7:]
    assert billed(sub) == 0


def test_what_is_no_time_or_is_said_to_be_metadata_is_metadata(run):
    head = "subscription_id,event_name,quantity,external_id,note\n"
    notes = (
        "gpt-4o-2024-08-06",
        "1.2.3",
        "10.0.0.1:8080",
        "4096",
        "eu-west-1",
        "Office 2019",
        "ff:10:22:33:44:55",
    )
    assert run(head + "".join(f"@,units,1,{note},{note}\n" for note in notes)) == counts(len(notes))
    assert run(f"{head}@,units,1,a,2027-03-08\n", "--column", "note=note") == counts(1)
    assert run(f"{HEAD},created\n@,units,1,{AT},2027-03-01\n") == counts(1)


@pytest.mark.parametrize("blank", ['"event_at": null, ', '"event_at": "", ', ""])
def test_a_line_with_no_time_is_refused_where_another_has_one(run, blank):
    line = '{"subscription_id": "@", "event_name": "units", "quantity": 1, %s"external_id": "%s"}\n'
    output = run(line % (blank, "a") + line % (f'"event_at": "{AT}", ', "b"))
    assert output[:2] == [
        "line 1: event_at is blank, in a file that gives times",
        "1 accepted, 0 duplicates, 1 rejected.",
    ]


@rated
def test_a_metadata_column_is_read_as_json(sub, run):
    cells = [
        '"{""Site_Name"": ""gpu"", ""x"": null}"',
        "plain words",
        "\"{'Site_Name': 'gpu'}\"",
        '"{""a"": [1]}"',
    ]
    output = run(f"{HEAD},metadata\n" + "".join(f"@,units,15,{AT},{cell}\n" for cell in cells))
    assert [line[:16] for line in output[:2]] == ["line 4: metadata", "line 5: metadata"]
    assert billed(sub) == 15 * 25 + 15 * 2


def test_a_word_for_no_value_is_no_id(sub, run):
    words = (
        "NULL",
        r"\N",
        "#N/A",
        "nan",
        "None",
        "NA",
        "<NA>",
        "(null)",
        "NaT",
        "#NV",
        "-",
        "undefined",
        "N/A",
    )
    file = f"{HEAD},external_id\n" + "".join(f"@,units,{n},{AT},{word}\n" for word in words for n in (1, 2))
    assert (run(file), run(file), billed(sub)) == (counts(26), counts(0, 26), 39)


def test_an_id_that_became_a_fraction_is_refused(sub, run):
    run(f"{HEAD},external_id\n@,units,5,{AT},1001\n")
    assert (
        "external_id '1001.0' looks like a whole number"
        in run(f"{HEAD},external_id\n@,units,5,{AT},1001.0\n")[0]
    )
    assert billed(sub) == 5


@rated
def test_another_code_page_is_asked_for_and_not_guessed(sub, run):
    for done, (city, encoding) in enumerate(CITIES.items()):
        file = f"{HEAD},site name\n@,units,6,{AT},{city}\n"
        (failure,) = run(file, encoding=encoding)
        assert ("--encoding" in failure, billed(sub)) == (True, 150 * done), city
        assert run(file, "--encoding", encoding, encoding=encoding) == counts(1)
        assert (run(file), billed(sub)) == (counts(0, 1), 150 * (done + 1))


def test_a_code_page_is_asked_for_even_where_no_rate_gives_it_away(run):
    for city, encoding in list(CITIES.items())[:5]:
        assert "--encoding" in run(f"{HEAD},city\n@,units,6,{AT},{city}\n", encoding=encoding)[0], city
    western = "São Paulo – Straße № café’s 5 € Évry ÖSTERREICH Genève".replace("№ ", "")
    assert run(f"{HEAD},city\n@,units,6,{AT},{western}\n", encoding="cp1252") == counts(1)


@rated
def test_a_value_that_was_saved_again_reaches_its_rate(sub, run):
    values = ["1.0", "TRUE", "WAHR", unicodedata.normalize("NFD", "Zürich"), "2.0", "2", "other"]
    assert run(f"{HEAD},SITE_NAME\n" + "".join(f"@,units,6,{AT},{value}\n" for value in values)) == counts(7)
    assert billed(sub) == 5 * 150 + 18 + 12


@rated
def test_a_value_that_may_have_been_damaged_is_refused_until_it_is_said_to_be_meant(sub, run):
    values = ["7", "ZÃ¼rich", "??????", "Lódz", "Z\ufffdrich", "'007", "Ìîñêâà", "gpu\u200b"]
    file = f"{HEAD},site_name\n" + "".join(f"@,units,6,{AT},{value}\n" for value in values)
    *refused, summary, _ = run(file)
    assert summary == "0 accepted, 0 duplicates, 8 rejected."
    assert refused[0].startswith("line 2: Site_Name '7' has no rate, but looks like '007' saved again")
    assert (run(file, "--as-written"), billed(sub)) == (counts(8), 8 * 12)
    assert "'site_nam' looks meant for it" in run(f"{HEAD},site_nam\n@,units,1,{AT},gpu\n")[0]


@rated
def test_another_products_rates_do_not_touch_a_value(sub, run):
    other = sub.shop.subscribe(meter=RATED | {"dimensionRates": {"1.0": 9, "7": 9}})
    run(
        f"{HEAD},site_name\n@,units,1,{AT},1.0\n{other.id},units,1,2027-03-20,1.0\n{other.id},units,1,2027-03-20,7\n"
    )
    assert (billed(sub), billed(other)) == (25, 18)


@pytest.mark.parametrize("sub", [{"valueKey": "tokens"}], indirect=True)
def test_a_quantity_under_a_meters_own_key_follows_the_decimal_mark(sub, run):
    file = f"subscription_id;event_name;event_at;tokens\n@;units;{AT};1.500\n"
    assert "tokens '1.500' could be 1500" in run(file)[0]
    assert (run(file, "--decimal-mark", ","), billed(sub)) == (counts(1), 1500)


FIRST = f"{HEAD},gpus,cached\n@,units,25,{AT},1,true\n"
AGAIN = {
    "pandas' index": f"Unnamed: 0,{HEAD},gpus,cached\n0,@,units,25,{AT},1,true\n",
    "an index with no heading": f",{HEAD},gpus,cached\n0,@,units,25,{AT},1.0,True\n",
    "a named index": f"index,{HEAD},gpus,cached,note\n7,@,units,25,{AT},1,true,NA\n",
    "no seconds": f"{HEAD},gpus,cached\n@,units,25,2027-03-08 09:15,1,true\n",
    "no time of day": f"{HEAD},gpus,cached\n@,units,25,2027-03-08,1,true\n",
}


@pytest.mark.parametrize("order", [1, -1], ids=["afterwards", "first"])
@pytest.mark.parametrize("again", AGAIN.values(), ids=AGAIN)
def test_a_file_with_no_ids_bills_once_however_it_was_saved(sub, run, again, order):
    _, second = (run(file) for file in (FIRST, again)[::order])
    assert second == counts(0, 1) or "differs only in precision" in second[0]
    assert billed(sub) == 25


def test_a_row_that_is_really_new_still_counts(sub, run):
    run(FIRST)
    for new in (FIRST.replace(":33Z", ":47Z"), FIRST.replace(":33Z", ":00Z"), FIRST.replace("true", "false")):
        assert run(new) == counts(1)
    assert run(AGAIN["no seconds"].replace("09:15", "09:16")) == counts(1)


# A row, and the id and metadata that version 0.1.0 stored it with.
RELEASED = {
    "JSON as text": ("metadata", '"{""a"": 1}"', "import-1f-1", {"metadata": '{"a": 1}'}),
    "a customer's column": ("customer_id", "acme", "import-1f-1", {"customer_id": "acme"}),
    "an index": ("Unnamed: 0", "0", "import-1f-1", {"unnamed: 0": "0"}),
    "another code page": ("city", "Москва", "import-1f-1", {"city": "Ìîñêâà"}),
    "an id in another code page": ("external_id", "Москва", "Ìîñêâà", {}),
    "no value as an id": ("external_id", "NULL", "NULL", {}),
    "a fraction as an id": ("external_id", "17.0", "17.0", {}),
    "an id and a customer's column": ("external_id,customer_id", "r1,acme", "r1", {"customer_id": "acme"}),
}


@pytest.mark.parametrize(("heading", "cell", "external_id", "metadata"), RELEASED.values(), ids=RELEASED)
def test_what_the_first_release_imported_is_a_duplicate(sub, run, heading, cell, external_id, metadata):
    sub.report(25, AT, external_id=external_id, metadata=metadata)
    file = f"{HEAD},{heading}\n@,units,25,{AT},{cell}\n"
    assert run(file, "--encoding", "cp1251", encoding="cp1251") == counts(0, 1)


def test_a_row_that_the_first_release_dated_on_arrival_is_a_duplicate(sub, run):
    sub.report(12, external_id="r1", metadata={"zeit": AT})
    assert run(f"subscription_id,event_name,quantity,external_id,Zeit\n@,units,12,r1,{AT}\n") == counts(0, 1)


def test_scientific_notation_is_read_where_it_is_exact(sub, run):
    numbers = [
        "5e3",
        "2.5e-05",
        "1e+05",
        "1.500E+03",
        "1.23E+11",
        "1.23457e+11",
        "1.23457E-05",
        "1e-30",
        "1e400",
    ]
    output = run(f"{HEAD}\n" + "".join(f"@,units,{number},{AT}\n" for number in numbers))
    assert (output[-2], sub.quantity) == ("4 accepted, 0 duplicates, 5 rejected.", "106500.000025")


def test_a_row_can_name_its_customer(sub, run):
    other = sub.shop.sign_up(
        sub.shop.customer(externalId="acme"), sub.product, startAt="2027-03-01T00:00:00Z"
    )
    rows = [f",{sub.customer_id},", ",,acme", f",{other.customer_id},NULL", "@,,acme", ",,"]
    file = "subscription_id,customer_id,External Customer ID,event_name,quantity,event_at\n"
    file += "".join(f"{row},units,5,{AT}\n" for row in rows)
    owner, nobody, summary, _ = run(file)
    assert ("not found for this customer" in owner, "subscription_id is required, unless" in nobody) == (
        True,
        True,
    )
    assert (summary, run(file)[2][:24]) == (
        "3 accepted, 0 duplicates, 2 rejected.",
        "0 accepted, 3 duplicates",
    )
    assert (billed(sub), billed(other)) == (5, 10)


@rated
@pytest.mark.parametrize("form", ["csv", "jsonl"])
def test_columns_can_be_matched(sub, run, form):
    row = {"Contract": "@", "Metric": "units", "Amount": "5", "When": AT, "Where": "gpu", "quantity": "9"}
    file = json.dumps(row) if form == "jsonl" else f"{';'.join(row)}\n{';'.join(row.values())}\n"
    pairs = [
        "Contract=subscription_id",
        "metric=event_name",
        "Amount=quantity",
        "When=event_at",
        "Where=Site_Name",
    ]
    options = [f"--column={pair}" for pair in (*pairs, "quantity=")]
    assert "the file has no column 'Sum'" in run(file, *options, "--column=Sum=x")[0]
    assert (run(file, *options), billed(sub)) == (counts(1), 125)


def as_workbook(rows):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        book.active.append(
            [cell.replace(tzinfo=None) if isinstance(cell, datetime) else cell for cell in row]
        )
    book.save(file)
    return file.getvalue()


def as_parquet(rows):
    kinds = [None, None, arrow.float32(), arrow.timestamp("ns", "Asia/Tokyo"), None]
    columns = {
        name: arrow.array(cells, kind)
        for (name, *cells), kind in zip(zip(*rows, strict=True), kinds, strict=True)
    }
    parquet.write_table(arrow.table(columns | {"__index_level_0__": [4, 9]}), file := io.BytesIO())
    return file.getvalue()


def as_lines(rows):
    return "".join(
        json.dumps(dict(zip(rows[0], row, strict=True)), default=str) + "\n" for row in rows[1:]
    ).encode()


@rated
@pytest.mark.parametrize("pack", [bytes, gzip.compress], ids=["plain", "gzip"])
@pytest.mark.parametrize("write", [as_workbook, as_parquet, as_lines])
def test_every_format_bills_as_the_csv_does(sub, run, write, pack):
    at = datetime(2027, 3, 8, 9, 15, 33, tzinfo=UTC)
    rows = [
        [*HEAD.split(","), "site_name"],
        [sub.id, "units", 6.2, at, "東京"],
        [sub.id, "units", 4, at, None],
    ]
    assert (run(pack(write(rows))), billed(sub)) == (counts(2), 155 + 8)
    plain = f"{HEAD},site_name\n{sub.id},units,6.2,{AT},東京\n{sub.id},units,4,{AT},\n"
    assert run(pack(plain.encode())) == counts(0, 2)


@rated
@pytest.mark.parametrize(
    ("heading", "cell"),
    [
        ("metadata.site_name", "elsewhere"),
        ("place", "gpu"),
        ("metadata", '"""site_name""=>""gpu"""'),
        ("properties", '"{""site_name"": ""gpu""}"'),
    ],
)
def test_a_dimension_under_another_heading_is_refused(sub, run, heading, cell):
    file = f"{HEAD},{heading}\n@,units,6,{AT},{cell}\n"
    assert f"'{heading}' looks meant for it" in run(file)[0]
    assert (run(file, "--column", f"{heading}={heading}"), billed(sub)) == (counts(1), 12)


@rated
def test_a_misspelt_option_and_an_error_cell_are_refused(sub, run):
    assert (
        "'sight' looks meant for it" in run(f"{HEAD},ort\n@,units,6,{AT},gpu\n", "--column", "ort=sight")[0]
    )
    assert "a spreadsheet's error" in run(f"{HEAD},site_name\n@,units,6,{AT},#REF!\n")[0]


@pytest.mark.parametrize(
    ("heading", "cell"), [("kiedy", "08/Mar/2027:09:15:00 +0000"), ("okres", "2027-03"), ("jahr", "2027")]
)
def test_more_ways_to_write_a_time_do_not_become_now(sub, run, heading, cell):
    file = f"subscription_id,event_name,quantity,external_id,{heading}\n@,units,6,a,{cell}\n"
    assert f"'{heading}' looks meant for it" in run(file)[0]


@rated
def test_the_refusal_names_the_code_page_and_a_wrong_one_is_caught(sub, run):
    file = f"{HEAD},site_name\n@,units,4,{AT},Тверь\n@,units,6,{AT},Москва\n"
    assert "such as cp1251 if that is 'Москва'" in run(file, encoding="cp1251")[0]
    assert "looks like 'Москва'" in run(file, "--encoding", "cp1250", encoding="cp1251")[0]


def test_a_formula_that_was_never_calculated_is_refused(sub, run):
    book, saved = openpyxl.Workbook(), io.BytesIO()
    book.active.append([*HEAD.split(","), "site"])
    book.active.append([sub.id, "units", 6, AT, '="gp"&"u"'])
    book.save(saved)
    assert "the formula in cell E2 has never been calculated" in run(saved.getvalue())[0]


def test_a_filters_field_is_read_whatever_its_heading_and_its_cell_type(sub, run):
    shop, filters = sub.shop, [{"field": "gpuCount", "values": ["8"]}]
    meter = shop.post("/meters", {"eventName": "jobs", "aggregation": "SUM", "filters": filters})
    rate = {"productId": shop.product(0)["id"], "meterId": meter["id"], "filterField": "gpuCount"}
    prices = [
        shop.post("/prices", rate | {"filterValue": v, "unitPrice": c}) for v, c in (("8", 25), ("", 2))
    ]
    theirs, book, saved = shop.sign_up(prices=prices), openpyxl.Workbook(), io.BytesIO()
    book.active.append(["subscription_id", "event_name", "quantity", "external_id", "GPU count"])
    book.active.append([theirs.id, "jobs", 6, "a", 8.0])
    book.save(saved)
    assert (run(saved.getvalue()), billed(theirs)) == (counts(1), 150)
