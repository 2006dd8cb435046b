"""Reads Parquet files. This needs pyarrow, which is optional."""

import os
from collections.abc import Iterator, Sequence
from decimal import Decimal
from typing import IO, Any

from catalog.foundation.refusals import Invalid
from usage.importing import limits
from usage.importing.headings import Headings
from usage.importing.tables import Record, read_table

ROWS_AT_A_TIME = 100
# Repeated values take almost no room, so a tiny file could otherwise have any number of rows.
MAX_ROWS_A_BYTE = 10


def _values(column: Any) -> list[Any]:
    """Returns an Arrow column as a list of Python values."""
    import pyarrow as arrow

    kind = column.type
    if arrow.types.is_dictionary(kind):
        return _values(column.dictionary_decode())
    # Floats are read through their shortest text. A 32-bit 0.1 would otherwise become 0.10000000149011612.
    if arrow.types.is_floating(kind):
        texts = column.cast(arrow.string()).to_pylist()
        return [None if text in (None, "nan") else _number(text) for text in texts]
    if arrow.types.is_timestamp(kind):
        column = column.cast(arrow.timestamp("us", kind.tz and "UTC"), safe=kind.unit != "ns")
    if arrow.types.is_binary(kind) or arrow.types.is_large_binary(kind):
        column = column.cast(arrow.large_string())
    values: list[Any] = column.to_pylist()
    return [each and dict(each) for each in values] if arrow.types.is_map(kind) else values


def _number(text: str) -> int | Decimal:
    return int(text) if text.lstrip("-").isdecimal() else Decimal(text)


def _rows(table: Any) -> Iterator[Sequence[Any]]:
    yield table.schema_arrow.names
    for batch in table.iter_batches(ROWS_AT_A_TIME, use_threads=False):
        if batch.nbytes > 16 * limits.LONGEST_ROW:
            raise Invalid(f"{ROWS_AT_A_TIME} rows are together longer than the limit of 16 MiB")
        yield from zip(*map(_values, batch.columns), strict=True)


def read_parquet(file: IO[bytes], headings: Headings) -> Iterator[Record]:
    try:
        import pyarrow as arrow
        from pyarrow import parquet
    except ImportError:
        raise Invalid(
            "the file is Parquet, which needs pyarrow: install meterbook[parquet], or save it as CSV"
        ) from None
    packed = file.seek(0, os.SEEK_END)
    try:
        table = parquet.ParquetFile(file, buffer_size=limits.MIB)
        facts = table.metadata
        limits.check_unpacked(
            sum(facts.row_group(n).total_byte_size for n in range(facts.num_row_groups)), packed
        )
        if facts.num_rows > (most := max(limits.SHEET_ROWS, MAX_ROWS_A_BYTE * packed)):
            raise Invalid(f"the file has more than the limit of {most:,} rows for its size")
        # The header is not a row of the file. It gets the number 0, so that the first row is line 1.
        yield from read_table(enumerate(_rows(table)), headings, machine_written=True)
    except (arrow.ArrowException, OSError, OverflowError) as error:
        raise Invalid(
            f"the Parquet file is damaged, or has a type that cannot be read: {str(error)[:100]}"
        ) from None
