"""The Python call behind ``fieldbus decode``."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from fieldbus import Plant, load_plant
from fieldbus.errors import InputError, import_extra
from fieldbus.files import StrPath
from fieldbus.objects.catalogue import model_or_list
from fieldbus_tools.traces.options import Clock, DecodeOptions


class Decoding:
    """What ``decode`` returns: traces that are decoded as they are read.

    Iterate for Arrow record batches, or call ``write``. Each pass reads the files again, and ``summary``
    tells of the last pass.
    """

    def __init__(
        self, paths: Iterable[Path], options: DecodeOptions, progress: Callable[[float], None] | None = None
    ):
        import_extra("numpy", "traces")
        import_extra("pyarrow", "traces")
        self.paths, self._options, self._progress = tuple(paths), options, progress
        if not self.paths:
            raise InputError("there is no trace to decode.")
        if len({path.resolve() for path in self.paths}) < len(self.paths):
            raise InputError("one trace is given twice.")
        self._begin(with_curves=False)

    @property
    def schema(self) -> Any:
        """The batches' Arrow schema: time, device, event, name, value and text."""
        from fieldbus_tools.traces.table import SCHEMA

        return SCHEMA

    @property
    def summary(self) -> dict[str, Any]:
        """What ``fieldbus decode --json`` prints."""
        return self._summary.as_dict()

    def __iter__(self) -> Iterator[Any]:
        self._begin(with_curves=False)
        for path in self.paths:
            yield from self._batches(path)

    def __arrow_c_stream__(self, requested_schema: object = None) -> object:
        """Lets DuckDB, Polars and ``pyarrow.table`` take this as a table."""
        reader = import_extra("pyarrow", "traces").RecordBatchReader.from_batches(self.schema, iter(self))
        return reader.__arrow_c_stream__(requested_schema)

    def write(
        self,
        out: StrPath | None,
        *,
        report: StrPath | None = None,
        every: float | None = None,
        hold: float = 5.0,
        excel: str | None = None,
    ) -> None:
        """Write the table as CSV, Parquet or a Parquet data set, and a report as HTML; all or nothing.

        ``every`` makes the table wide, with a row every so many seconds. There, an actual value that is
        older than ``hold`` seconds is left empty. ``excel="de"`` writes CSV for German Excel.
        """
        from fieldbus_tools.traces.write.files import Output

        self._begin(with_curves=report is not None)
        with Output(self.paths, out, report, every, hold, excel) as output:
            self._summary.rows = output.write_table(lambda path: self._batches(path, every is not None))
            if report is not None:
                from fieldbus_tools.traces.summary.page import render_report

                output.write_report(render_report(self._summary))

    def _begin(self, with_curves: bool) -> None:
        from fieldbus_tools.traces.summary.collect import Summary

        self._summary = Summary(self._options.plant, with_curves=with_curves)
        self._size = 0
        for path in self.paths:
            try:
                self._size += path.stat().st_size
            except OSError as error:
                raise InputError(f"cannot read the file: {error.strerror}.", path) from error

    def _batches(self, path: Path, for_wide: bool = False) -> Iterator[Any]:
        from fieldbus_tools.traces.pipeline import Pipeline
        from fieldbus_tools.traces.prefetch import prefetch

        with prefetch(Pipeline(path, self._options, self._summary, for_wide).batches()) as batches:
            for batch in batches:
                if self._progress and self._size:
                    self._progress(min(sum(file.position for file in self._summary.files) / self._size, 1))
                if len(batch):
                    yield batch


def decode(
    traces: StrPath | Iterable[StrPath],
    plant: Plant | StrPath | None = None,
    *,
    model: str | None = None,
    devices: str | Iterable[str] = (),
    names: str | Iterable[str] = (),
    start: float | None = None,
    end: float | None = None,
    channels: Mapping[str | int, str] | None = None,
    time: Clock = "trace",
    progress: Callable[[float], None] | None = None,
) -> Decoding:
    """Decode one trace file or several.

    A CAN trace needs a ``plant``; for a serial or PROFIBUS capture a ``model`` will do. ``devices``,
    ``names`` (with ``*`` and ``?``), ``start`` and ``end`` choose rows. ``channels`` names the bus of a
    trace's channel. ``time`` is the trace's own, seconds from its first frame, or Unix time.
    ``progress`` is called now and then with the share that has been read.
    """
    paths = [traces] if isinstance(traces, str | os.PathLike) else traces
    options = DecodeOptions(
        plant if plant is None or isinstance(plant, Plant) else load_plant(plant),
        None if model is None else model_or_list(model),
        (devices,) if isinstance(devices, str) else tuple(devices),
        (names,) if isinstance(names, str) else tuple(names),
        start,
        end,
        {str(channel): bus for channel, bus in (channels or {}).items()},
        time,
    )
    return Decoding(map(Path, paths), options, progress)
