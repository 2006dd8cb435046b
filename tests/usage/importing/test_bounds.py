"""Small files that would take any time or memory, and damaged ones."""

import gzip
import io
import random
import zipfile
from collections import Counter
from contextlib import closing

import openpyxl
import pytest

from catalog.foundation.concurrency.leases import hold_lease
from catalog.foundation.concurrency.locks import Lock
from usage.importing import occurrences
from usage.importing.uploads import import_next_upload, queue_upload
from usage.importing.values import ImportOptions
from usage.models import Upload

pytestmark = pytest.mark.ci

HEAD = b"subscription_id,event_name,quantity,event_at\n"
SHEET, STYLES = "xl/worksheets/sheet1.xml", "xl/styles.xml"


def workbook_with(part, before, addition):
    book, clean, file = openpyxl.Workbook(), io.BytesIO(), io.BytesIO()
    book.active.append(HEAD.decode().split(","))
    book.save(clean)
    with zipfile.ZipFile(clean) as old, zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as new:
        for name in old.namelist():
            content = old.read(name)
            new.writestr(name, content.replace(before, addition + before, 1) if name == part else content)
    return file.getvalue()


FILES = {
    "unpacks to more than the limit of 32 MiB": lambda: workbook_with(
        SHEET, b"</sheetData>", b"<row/>" * 6_000_000
    ),
    "limit of 1,048,576 rows": lambda: workbook_with(SHEET, b"</sheetData>", b'<row r="900000000"/>'),
    "limit of 256 columns": lambda: workbook_with(
        SHEET, b"</sheetData>", b'<row><c r="XFD2"><v>1</v></c></row>'
    ),
    "longer than the limit of 1 MiB": lambda: workbook_with(SHEET, b"</row>", b"<c/>" * 500_000),
    "styles and other settings": lambda: workbook_with(STYLES, b"</cellXfs>", b"<xf/>" * 400_000),
    "declares XML entities": lambda: workbook_with(SHEET, b"<worksheet", b'<!DOCTYPE a [<!ENTITY b "c">]>'),
    "workbook is damaged": lambda: workbook_with(SHEET, b"</sheetData>", b"<row><c t='s'><v>9</v></c></row>"),
    "which is 100 times its size": lambda: gzip.compress(HEAD + b" " * 40_000_000),
    "a row is longer": lambda: HEAD + b'"a\n",' * 300_000,
    "empty rows": lambda: HEAD + b"\n" * 1_100_000,
    "gzip archive is damaged": lambda: gzip.compress(HEAD * 9)[:-5],
    "packed twice": lambda: gzip.compress(gzip.compress(HEAD)),
    "Parquet file is damaged": lambda: b"PAR1 and no more",
}


@pytest.mark.parametrize("cause", FILES)
def test_it_is_refused_with_the_limit_that_it_passed(run, cause):
    (failure,) = run(FILES[cause]())
    assert cause in failure


def test_one_stores_import_does_not_hold_up_anothers(shop, open_shop):
    Upload.objects.update(finished=True)
    stores = shop.store, shop.store, open_shop().store
    uploads = [queue_upload(store, "usage.csv", HEAD, ImportOptions(), dry_run=True).pk for store in stores]
    with hold_lease(Lock.IMPORT, shop.store.pk):
        import_next_upload()
    assert [Upload.objects.get(pk=pk).finished for pk in uploads] == [False, False, True]


def test_equal_rows_are_counted_alike_in_memory_and_on_disk(monkeypatch):
    monkeypatch.setattr(occurrences, "MAX_IN_MEMORY", 7)
    monkeypatch.setattr(occurrences, "MARKS", 8)
    dice, counted = random.Random(1), Counter()
    with closing(occurrences.OccurrenceCounter()) as seen:
        for _ in range(2000):
            counted[key := bytes([dice.randrange(256), 255])] += 1
            assert seen.count(key) == counted[key]
