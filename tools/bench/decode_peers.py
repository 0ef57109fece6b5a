"""The peers of ``bench.decode``, each run as a process of its own: PEER TRACE DBC OUT."""

from __future__ import annotations

import sys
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


def asammdf(trace: str, dbc: str, out: str) -> None:
    """asammdf decodes into its own format, which is less work than a table in the order of time."""
    from asammdf import MDF

    with MDF(trace, process_bus_logging=False) as mdf:
        mdf.extract_bus_logging({"CAN": [(dbc, 0)]}).save(out, overwrite=True)


if __name__ == "__main__":
    {"usual": usual, "asammdf": asammdf}[sys.argv[1]](*sys.argv[2:])
