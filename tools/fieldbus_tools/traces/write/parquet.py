"""Arrow batches as Parquet."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from fieldbus_tools.traces.arrow import Batch, Schema


def write_parquet(path: Path, schema: Schema, batches: Iterable[Batch]) -> None:
    """One row group a batch. Text columns read back as plain strings."""
    with (
        pa.OSFile(str(path), "wb") as file,
        pq.ParquetWriter(
            file,
            schema,
            compression="snappy",
            use_dictionary=[field.name for field in schema if pa.types.is_dictionary(field.type)],
            write_statistics=["time"],
            write_batch_size=2**16,
            store_schema=False,
        ) as writer,
    ):
        for batch in batches:
            writer.write_batch(batch)
