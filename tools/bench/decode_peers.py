"""The peers of ``bench.decode`` and ``bench.decode_dbc``, each run as a process of its own: PEER TRACE DBC OUT."""

from __future__ import annotations

import sys
from pathlib import Path
from typing import Any

_ROWS_AT_ONCE = 200_000


def usual(trace: str, dbc: str, out: str) -> None:
    """python-can reads, cantools decodes, and PyArrow writes one row a signal."""
    import can
    import cantools.database
    import pyarrow as pa
    import pyarrow.parquet as pq

    database: Any = cantools.database.load_file(dbc)
    known: dict[int, Any] = {
        message.frame_id: (
            message,
            *message.name.partition("_")[::2],
            {s.name for s in message.signals if s.is_multiplexer},
        )
        for message in database.messages
    }
    text, number = pa.string(), pa.float64()
    schema = pa.schema(
        {"time": number, "device": text, "event": text, "name": text, "value": number, "text": text}
    )
    rows: list[tuple[object, ...]] = []
    with pq.ParquetWriter(out, schema) as writer:

        def write() -> None:
            writer.write_batch(pa.record_batch(list(zip(*rows, strict=True)), schema=schema))
            rows.clear()

        for frame in can.LogReader(trace):
            if frame.is_extended_id or frame.is_remote_frame or frame.arbitration_id not in known:
                continue
            if len(rows) >= _ROWS_AT_ONCE:
                write()
            message, device, event, selectors = known[frame.arbitration_id]
            time, before = frame.timestamp, len(rows)
            for name, value in message.decode(frame.data, allow_truncated=True).items():
                if name in selectors:
                    continue
                if isinstance(value, int | float):
                    rows.append((time, device, event, name, value, None))
                else:
                    rows.append((time, device, event, name, None, str(value)))
            if len(rows) == before:
                rows.append((time, device, event, "", None, None))
        write()


def whole_bus(trace: str, dbc: str, out: str) -> None:
    """The same for any DBC: a row for each signal, with its number and its name from a value table."""
    import can
    import cantools.database
    import pyarrow as pa
    import pyarrow.parquet as pq

    database: Any = cantools.database.load_file(dbc, strict=False)
    known = {
        (message.frame_id, message.is_extended_frame): (
            message,
            {s.name: (f"{message.name}.{s.name}", s.choices or {}) for s in message.signals},
        )
        for message in database.messages
    }
    text, number, device = pa.string(), pa.float64(), Path(dbc).stem
    schema = pa.schema(
        {"time": number, "device": text, "event": text, "name": text, "value": number, "text": text}
    )
    times, names, values, texts = columns = list[Any](), list[Any](), list[Any](), list[Any]()
    with pq.ParquetWriter(out, schema) as writer:

        def write() -> None:
            constant = pa.repeat(device, len(times)), pa.repeat("message", len(times))
            writer.write_batch(pa.record_batch([times, *constant, names, values, texts], schema=schema))
            for column in columns:
                column.clear()

        for frame in can.LogReader(trace):
            if len(times) >= _ROWS_AT_ONCE:
                write()
            message, signals = known[frame.arbitration_id, frame.is_extended_id]
            try:
                decoded = message.decode(frame.data, decode_choices=False, allow_truncated=True)
            except cantools.database.DecodeError:
                continue
            times += [frame.timestamp] * len(decoded)
            for name, value in decoded.items():
                full_name, choices = signals[name]
                names.append(full_name)
                values.append(float(value))
                texts.append(choices[value].name if value in choices else None)
        write()


def asammdf(trace: str, dbc: str, out: str) -> None:
    """asammdf decodes into its own format, which is less work than a table in the order of time."""
    from asammdf import MDF

    with MDF(trace, process_bus_logging=False) as mdf:
        mdf.extract_bus_logging({"CAN": [(dbc, 0)]}).save(out, overwrite=True)


if __name__ == "__main__":
    {"usual": usual, "whole_bus": whole_bus, "asammdf": asammdf}[sys.argv[1]](*sys.argv[2:])
