"""pyarrow and DuckDB read back what our Parquet writer was given."""

import duckdb
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from fieldbus_tools.traces.arrow import numbers, strings, words
from fieldbus_tools.traces.table import SCHEMA
from fieldbus_tools.traces.write.parquet import write_parquet


def batch(rng, rows, size, share_of_nulls):
    texts = strings(["", *(f"Zustand {n} Ω" for n in range(1, size))])
    value, codes = rng.normal(size=rows), rng.integers(0, size, rows)
    value[gaps := rng.random(rows) < share_of_nulls] = np.nan
    columns = [
        numbers(value + 5),
        words(np.full(rows, size - 1), texts),
        words(codes[::-1], texts),
        words(codes, texts),
    ]
    columns += [numbers(value), words(np.where(gaps, 0, np.maximum(codes, size > 1)), texts, nullable=True)]
    return pa.RecordBatch.from_arrays(columns, schema=SCHEMA)


@pytest.mark.parametrize("size", [1, 2, 256, 257, 2**16 + 1])
def test_both_readers_get_every_cell(tmp_path, size):
    rng, path = np.random.default_rng(size), tmp_path / "t.parquet"
    counts = (1, 7, 8, 9, 3000) if size < 1000 else (3000,)
    batches = [batch(rng, rows, size, share) for rows in counts for share in (0, 0.5, 1)]
    write_parquet(path, SCHEMA, batches)
    expected = [row for each in batches for row in each.to_pylist()]
    table = pq.read_table(path)
    assert table.to_pylist() == expected
    assert (table.schema.field("name").type, table.schema.field("name").nullable) == (pa.string(), False)
    assert duckdb.read_parquet(str(path)).fetchall() == [tuple(row.values()) for row in expected]
    late = [row for row in expected if row["time"] and row["time"] > 5]  # found by the row groups' statistics
    assert pq.read_table(path, filters=[("time", ">", 5)]).to_pylist() == late
    assert len(duckdb.read_parquet(str(path)).filter("time > 5")) == len(late)


def test_a_table_without_rows_keeps_its_columns(tmp_path):
    write_parquet(path := tmp_path / "t.parquet", SCHEMA, [])
    assert pq.read_table(path).column_names == duckdb.read_parquet(str(path)).columns == SCHEMA.names
