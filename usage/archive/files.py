"""Reads and writes the archive's Parquet files, in a folder or on S3. pyarrow is imported on first use."""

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

from catalog.foundation.formats.times import EARLIEST, LATEST
from catalog.foundation.refusals import Invalid, WrongState
from catalog.stores.models import Store
from usage.archive.rows import ROWS_PER_CHUNK, ArchivedEvent
from usage.models import ArchiveFile, ArchivePart

# Columns whose values repeat a lot, and so are worth Parquet's dictionary encoding.
DICTIONARY_COLUMNS = [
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
    """Raised when an archive file is missing or altered, or cannot be read or written."""

    def __init__(self, file: ArchiveFile, state: str) -> None:
        super().__init__(f"the archive's file {file} is {state}")
        self.file, self.state = file, state


def _arrow() -> Any:
    # Arrow's own allocator would keep the memory of every file that a worker has read.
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
        for name in ArchivedEvent.__struct_fields__
    )


def parse_location(text: str) -> str:
    """Checks an archive location, and returns it as it is stored: an absolute path or an S3 URL."""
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
def _file_access(file: ArchiveFile, doing: str = "read") -> Iterator[tuple[Any, str]]:
    """Yields the file's pyarrow file system and its path there. Turns I/O errors in the block into
    `BadFile`.
    """
    try:
        arrow = _arrow()
    except WrongState as lack:
        raise BadFile(file, f"impossible to {doing} ({lack})") from None
    try:
        if _is_local(file):
            system, root = arrow.fs.LocalFileSystem(), file.place
        else:
            system, root = arrow.fs.FileSystem.from_uri(file.place)
        yield system, f"{root.rstrip('/')}/{file.path}"
    except (OSError, arrow.ArrowException) as error:
        missing = isinstance(error, FileNotFoundError) and doing == "read"
        raise BadFile(file, "missing" if missing else f"impossible to {doing} ({str(error)[:200]})") from None


def new_file(store: Store, place: str, month: date) -> ArchiveFile:
    """Creates the database row for a file that is about to be written."""
    path = f"store={store.public_id}/month={month:%Y-%m}/{secrets.token_hex(8)}.parquet"
    return ArchiveFile.objects.create(store=store, place=place, path=path, month=month)


def checksum(file: ArchiveFile) -> str:
    digest = hashlib.sha256()
    with _file_access(file) as (system, path), system.open_input_stream(path) as stream:
        while block := stream.read(1 << 20):
            digest.update(block)
    return digest.hexdigest()


def check_files(files: QuerySet[ArchiveFile], start: datetime = EARLIEST, end: datetime = LATEST) -> None:
    """Raises `BadFile` if any of the files for this range of time is missing or altered.

    Call it before a download begins. Once the response has started, an error could only cut it off.
    """
    first, last = (
        start.astimezone(UTC).date().replace(day=1),
        (end - timedelta.resolution).astimezone(UTC).date(),
    )
    for file in files.filter(kept=True, month__range=(first, last)):
        if checksum(file) != file.sha256:
            raise BadFile(file, "altered")


def read_part(part: ArchivePart) -> Iterator[list[ArchivedEvent]]:
    """Yields the part's rows in chunks. Raises `BadFile` after the last chunk if they are not as written."""
    digest, first, end = hashlib.sha256(), part.first_row, part.first_row + part.events
    with _file_access(part.file) as (system, path), system.open_input_file(path) as stream:
        parquet = _arrow().parquet.ParquetFile(stream)
        if not parquet.schema_arrow.equals(_schema()):
            raise BadFile(part.file, "altered")
        for group in range(first // ROWS_PER_CHUNK, min(-(-end // ROWS_PER_CHUNK), parquet.num_row_groups)):
            skipped = max(0, first - group * ROWS_PER_CHUNK)
            table = parquet.read_row_group(group, use_threads=False)[skipped : end - group * ROWS_PER_CHUNK]
            rows = list(map(ArchivedEvent, *(column.to_pylist() for column in table.columns)))
            digest.update(_as_lines(rows))
            yield rows
    if digest.hexdigest() != part.sha256:
        raise BadFile(part.file, "altered")


def _flush_to_disk(path: Path) -> None:
    """Syncs the file to disk, and also the folders above it that may have been created for it."""
    for each in (path, *path.parents[:3]):
        descriptor = os.open(each, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def write_file(
    file: ArchiveFile, by_customer: Iterable[tuple[int, Iterable[list[ArchivedEvent]]]]
) -> list[ArchivePart]:
    """Writes the rows to the file, reads them back to check them, and returns a part for each customer.

    The caller saves `file` and the parts.
    """
    arrow, schema, written = _arrow(), _schema(), 0
    parts: list[ArchivePart] = []
    waiting: list[ArchivedEvent] = []

    def write_group() -> None:
        columns = zip(*map(msgspec.structs.astuple, waiting[:ROWS_PER_CHUNK]), strict=True)
        writer.write_table(arrow.table(list(columns), schema=schema))
        del waiting[:ROWS_PER_CHUNK]

    with _file_access(file, "write") as (system, path):
        if _is_local(file):
            system.create_dir(str(Path(path).parent))
        options = {"filesystem": system, "compression": "zstd", "use_dictionary": DICTIONARY_COLUMNS}
        with arrow.parquet.ParquetWriter(path, schema, **options) as writer:
            for customer_id, chunks in by_customer:
                digest, first, uploads = hashlib.sha256(), written, set[int]()
                for rows in chunks:
                    digest.update(_as_lines(rows))
                    uploads.update(row.upload_key for row in rows if row.upload_key)
                    written += len(rows)
                    waiting += rows
                    if len(waiting) >= ROWS_PER_CHUNK:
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


def remove_unused_files(store: Store) -> None:
    """Deletes the files that an interrupted run left behind, and those that a restore has replaced."""
    for file in ArchiveFile.objects.filter(store=store, kept=False):
        # A file that cannot be deleted keeps its row, so the next run tries again.
        with suppress(BadFile):
            with _file_access(file) as (system, path), suppress(FileNotFoundError, NotADirectoryError):
                system.delete_file(path)
            file.delete()


def archived_rows(
    customer_id: int, start: date = date.min, end: date = date.max
) -> Iterator[list[ArchivedEvent]]:
    """Yields the customer's archived events in chunks, for the whole months from `start` to `end`."""
    parts = ArchivePart.objects.filter(customer=customer_id, file__month__range=(start.replace(day=1), end))
    for part in parts.select_related("file").order_by("file__month", "pk"):
        yield from read_part(part)
