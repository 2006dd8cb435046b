"""Parquet files in a folder or on S3. pyarrow is loaded only once one is touched."""

import hashlib
import os
import secrets
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, date, datetime, timedelta
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import msgspec
from django.db.models import QuerySet

from catalog.foundation.refusals import Invalid, WrongState
from catalog.foundation.times import EARLIEST, LATEST
from catalog.stores.models import Store
from usage.archive.rows import AT_A_TIME, Row
from usage.models import ArchiveFile, ArchivePart

REPEATING = [
    "subscription_id",
    "event_name",
    "quantity",
    "customer_id",
    "metadata",
    "segment_key",
    "meter_key",
]
_as_lines = msgspec.json.Encoder().encode_lines


class BadFile(WrongState):
    def __init__(self, file: ArchiveFile, state: str) -> None:
        super().__init__(f"the archive's file {file} is {state}")
        self.file, self.state = file, state


def _arrow() -> Any:
    # Its own allocator would keep the memory of every file that a worker has read.
    os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
    try:
        import pyarrow.fs
        import pyarrow.parquet
    except ImportError:
        raise WrongState("the archive needs pyarrow: install meterbook[parquet]") from None
    return pyarrow


def _schema() -> Any:
    arrow = _arrow()
    kinds = {"quantity": arrow.decimal128(38, 9), "sequence": arrow.int64()}
    by_ending = {"at": arrow.timestamp("us", "UTC"), "key": arrow.int64()}
    return arrow.schema(
        (name, kinds.get(name) or by_ending.get(name.rpartition("_")[2], arrow.string()))
        for name in Row.__struct_fields__
    )


def read_place(text: str) -> str:
    """As it is stored."""
    _arrow()
    if "://" not in text and text.strip():
        return str(Path(text).expanduser().resolve())
    address = urlsplit(text)
    if address.scheme != "s3" or not address.netloc:
        raise Invalid("must be a folder, or s3://bucket/prefix", "the archive's place")
    if "@" in text.partition("?")[0]:
        raise Invalid(
            "must hold no keys; set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY", "the archive's place"
        )
    return text


def _is_local(file: ArchiveFile) -> bool:
    return not file.place.startswith("s3://")


@contextmanager
def _reaching(file: ArchiveFile, doing: str = "read") -> Iterator[tuple[Any, str]]:
    """Its file system, and its path there."""
    try:
        arrow = _arrow()
    except WrongState as lack:
        raise BadFile(file, f"impossible to {doing} ({lack})") from None
    try:
        system, root = (
            (arrow.fs.LocalFileSystem(), file.place)
            if _is_local(file)
            else arrow.fs.FileSystem.from_uri(file.place)
        )
        yield system, f"{root.rstrip('/')}/{file.path}"
    except (OSError, arrow.ArrowException) as error:
        missing = isinstance(error, FileNotFoundError) and doing == "read"
        raise BadFile(file, "missing" if missing else f"impossible to {doing} ({str(error)[:200]})") from None


def new_file(store: Store, place: str, month: date) -> ArchiveFile:
    path = f"store={store.public_id}/month={month:%Y-%m}/{secrets.token_hex(8)}.parquet"
    return ArchiveFile.objects.create(store=store, place=place, path=path, month=month)


def checksum(file: ArchiveFile) -> str:
    digest = hashlib.sha256()
    with _reaching(file) as (system, path), system.open_input_stream(path) as stream:
        while block := stream.read(1 << 20):
            digest.update(block)
    return digest.hexdigest()


def check_files(files: QuerySet[ArchiveFile], start: datetime = EARLIEST, end: datetime = LATEST) -> None:
    """Before a download begins, after which it could only break off."""
    first, last = (
        start.astimezone(UTC).date().replace(day=1),
        (end - timedelta.resolution).astimezone(UTC).date(),
    )
    for file in files.filter(kept=True, month__range=(first, last)):
        if checksum(file) != file.sha256:
            raise BadFile(file, "altered")


def read_part(part: ArchivePart) -> Iterator[list[Row]]:
    """Raises after the last rows, if they are not those that were written."""
    digest, first, end = hashlib.sha256(), part.first_row, part.first_row + part.events
    with _reaching(part.file) as (system, path), system.open_input_file(path) as stream:
        parquet = _arrow().parquet.ParquetFile(stream)
        if not parquet.schema_arrow.equals(_schema()):
            raise BadFile(part.file, "altered")
        for group in range(first // AT_A_TIME, min(-(-end // AT_A_TIME), parquet.num_row_groups)):
            skipped = max(0, first - group * AT_A_TIME)
            table = parquet.read_row_group(group, use_threads=False)[skipped : end - group * AT_A_TIME]
            rows = list(map(Row, *(column.to_pylist() for column in table.columns)))
            digest.update(_as_lines(rows))
            yield rows
    if digest.hexdigest() != part.sha256:
        raise BadFile(part.file, "altered")


def _flush_to_disk(path: Path) -> None:
    """With the folders that were made for it."""
    for each in (path, *path.parents[:3]):
        descriptor = os.open(each, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def write_file(
    file: ArchiveFile, by_customer: Iterable[tuple[int, Iterable[list[Row]]]]
) -> list[ArchivePart]:
    """Writes it, reads it back and matches it. Neither it nor its parts are saved."""
    arrow, schema, written = _arrow(), _schema(), 0
    parts: list[ArchivePart] = []
    waiting: list[Row] = []

    def write_group() -> None:
        columns = zip(*map(msgspec.structs.astuple, waiting[:AT_A_TIME]), strict=True)
        writer.write_table(arrow.table(list(columns), schema=schema))
        del waiting[:AT_A_TIME]

    with _reaching(file, "write") as (system, path):
        if _is_local(file):
            system.create_dir(str(Path(path).parent))
        options = {"filesystem": system, "compression": "zstd", "use_dictionary": REPEATING}
        with arrow.parquet.ParquetWriter(path, schema, **options) as writer:
            for customer_id, chunks in by_customer:
                digest, first, uploads = hashlib.sha256(), written, set[int]()
                for rows in chunks:
                    digest.update(_as_lines(rows))
                    uploads.update(row.upload_key for row in rows if row.upload_key)
                    written += len(rows)
                    waiting += rows
                    if len(waiting) >= AT_A_TIME:
                        write_group()
                facts = {
                    "events": written - first,
                    "sha256": digest.hexdigest(),
                    "upload_ids": sorted(uploads),
                }
                parts.append(ArchivePart(file=file, customer_id=customer_id, first_row=first, **facts))
            if waiting:
                write_group()
        if _is_local(file):
            _flush_to_disk(Path(path))
    file.sha256 = checksum(file)
    for part in parts:
        for _ in read_part(part):
            pass
    return parts


def remove_unkept(store: Store) -> None:
    """What a run that was cut short has left, and files that have been replaced."""
    for file in ArchiveFile.objects.filter(store=store, kept=False):
        with suppress(BadFile):  # It is then tried again by the next run.
            with _reaching(file) as (system, path), suppress(FileNotFoundError, NotADirectoryError):
                system.delete_file(path)
            file.delete()


def archived_rows(customer_id: int, start: date = date.min, end: date = date.max) -> Iterator[list[Row]]:
    """Of the months that those days are in."""
    parts = ArchivePart.objects.filter(customer=customer_id, file__month__range=(start.replace(day=1), end))
    for part in parts.select_related("file").order_by("file__month", "pk"):
        yield from read_part(part)
