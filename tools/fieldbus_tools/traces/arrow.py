"""Arrow arrays straight from buffers: ``pyarrow.array`` would first import pandas, which is slow."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa

from fieldbus_tools.traces.frames import Column

# pyarrow has no type hints.
Array: TypeAlias = Any
Batch: TypeAlias = Any
Schema: TypeAlias = Any

WORDS = pa.dictionary(pa.int32(), pa.string())


def strings(texts: Sequence[str]) -> Array:
    """An array of these texts."""
    encoded = [text.encode(errors="replace") for text in texts]
    offsets = np.cumsum([0, *map(len, encoded)], dtype=np.int32)
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(b"".join(encoded))]
    return pa.Array.from_buffers(pa.string(), len(encoded), buffers)


def numbers(values: Column) -> Array:
    """Floats, with null for NaN."""
    return _masked(pa.float64(), np.ascontiguousarray(values, np.float64), ~np.isnan(values))


def words(codes: Column, texts: Array, *, nullable: bool = False) -> Array:
    """Texts by their index. If ``nullable``, index 0 stands for null."""
    codes = np.ascontiguousarray(codes, np.int32)
    indices = _masked(pa.int32(), codes, codes != 0 if nullable else None)
    return pa.DictionaryArray.from_arrays(indices, texts, safe=False)


def floats_of(column: Array) -> Column:
    """The values of a column that ``numbers`` has made, whose nulls are NaN."""
    return np.frombuffer(column.buffers()[1], np.float64, len(column))


def codes_of(column: Array) -> tuple[list[str], Column]:
    """A dictionary column's texts and indices. Our nulls have index 0."""
    return column.dictionary.to_pylist(), indices_of(column)


def indices_of(column: Array) -> Column:
    """The indices of a column that ``words`` has made."""
    return np.frombuffer(column.indices.buffers()[1], np.int32, len(column))


def _masked(kind: Any, values: Column, valid: Column | None) -> Array:
    nulls = 0 if valid is None else len(values) - int(np.count_nonzero(valid))
    bitmap = pa.py_buffer(np.packbits(valid, bitorder="little")) if nulls and valid is not None else None
    return pa.Array.from_buffers(kind, len(values), [bitmap, pa.py_buffer(values)], nulls)
