"""The Python call behind ``fieldbus decode``."""

from __future__ import annotations

import math
import os
import threading
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from fieldbus import load_plant
from fieldbus.errors import InputError, import_extra
from fieldbus.files import StrPath, cause_of
from fieldbus.objects.catalogue import model_or_list
from fieldbus.plant.model import PlantFile
from fieldbus_tools.commissioning.progress import Stopped
from fieldbus_tools.traces.dbc_choice import choose_dbcs
from fieldbus_tools.traces.options import Clock, DecodeOptions


class Decoding:
    """What ``decode`` returns: traces that are decoded as they are read.

    Iterate to get Arrow record batches, or call ``write``. Each pass reads the files again, and ``summary``
    describes the last pass. Iterating raises ``InputError`` for a trace that cannot be read, and ``Stopped``
    once ``stop`` is set. Use ``decode`` to make one.

    Args:
        paths: The trace files.
        options: The checked arguments of ``decode``.
        progress: Called now and then with the share that has been read.
        stop: Set it to end the decoding.

    Attributes:
        paths: The trace files.
    """

    def __init__(
        self,
        paths: Iterable[Path],
        options: DecodeOptions,
        progress: Callable[[float], None] | None = None,
        stop: threading.Event | None = None,
    ):
        self._stop = stop
        import_extra("numpy", "traces")
        import_extra("pyarrow", "traces")
        self.paths, self._options, self._progress = tuple(paths), options, progress
        if not self.paths:
            raise InputError("there is no trace to decode.")
        if len({path.resolve() for path in self.paths}) < len(self.paths):
            raise InputError("one trace is given twice. Give each only once.")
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
        """Decode the traces, and write the table and a report. Either all files are written, or none.

        Args:
            out: A ``.csv``, ``.parquet`` or ``.mf4`` file, or a folder for a Parquet data set. With None, there is only
                the summary.
            report: An HTML file for the report.
            every: Makes the table wide, with a column for each signal and a row every so many seconds.
            hold: In the wide table, an actual value that is older than so many seconds is left empty.
            excel: ``"de"`` writes CSV for German Excel.

        Raises:
            InputError: A trace cannot be read, or a file cannot be written.
            Stopped: ``stop`` was set.
        """
        from fieldbus_tools.traces.write.files import Output

        self._begin(with_curves=report is not None)
        output = Output(self.paths, out, report, every, hold, excel)
        output.write([self._batches(path, output.with_refused) for path in self.paths], self._summary)

    def _begin(self, with_curves: bool) -> None:
        from fieldbus_tools.traces.summary.collect import Summary

        self._summary = Summary(self._options, with_curves=with_curves)
        self._size = 0
        for path in self.paths:
            try:
                self._size += path.stat().st_size
            except OSError as error:
                raise InputError(f"cannot read the file: {cause_of(error)}", path) from error

    def _batches(self, path: Path, with_refused: bool = True) -> Generator[Any, None, None]:
        from fieldbus_tools.traces.pipeline import Pipeline
        from fieldbus_tools.traces.prefetch import prefetch

        with prefetch(Pipeline(path, self._options, self._summary, with_refused).batches()) as batches:
            for batch in batches:
                if self._stop and self._stop.is_set():
                    raise Stopped
                if self._progress and self._size:
                    self._progress(min(sum(file.position for file in self._summary.files) / self._size, 1))
                if len(batch):
                    yield batch


def decode(
    traces: StrPath | Iterable[StrPath],
    plant: PlantFile | StrPath | None = None,
    *,
    dbc: StrPath | Iterable[StrPath] = (),
    model: str | None = None,
    devices: str | Iterable[str] = (),
    names: str | Iterable[str] = (),
    start: float | None = None,
    end: float | None = None,
    channels: Mapping[str | int, str] | None = None,
    time: Clock = "trace",
    progress: Callable[[float], None] | None = None,
    stop: threading.Event | None = None,
) -> Decoding:
    """Decode one trace file or several. Nothing is read until the result is iterated or written.

    Args:
        traces: CAN traces, or captures of a serial or PROFIBUS line.
        plant: The plant or its file. A CAN trace needs one or a DBC; ``guess_plant`` can propose it.
        dbc: DBC files for every channel, beside those of the plant. ``"2=FILE"`` is for channel 2 only.
        model: The model in a capture, where there is no plant.
        devices: Keep only the rows of these devices.
        names: Keep only these values. ``*`` and ``?`` match as in file names. A DBC's are ``Message.Signal``.
        start: Keep rows from this time on, in seconds from the first frame or as a Unix time.
        end: Keep rows up to this time.
        channels: The name of the plant's bus for each channel of the trace.
        time: ``trace`` keeps the trace's times, ``relative`` counts from its first frame, and ``unix`` gives Unix time.
        progress: Called now and then with the share that has been read.
        stop: Once it is set, iterating and ``write`` raise ``Stopped``, and no file is left behind.

    Returns:
        The table, as Arrow record batches or to be written to a file, and its summary.

    Raises:
        InputError: A file is missing, the plant is wrong, a filter fits nothing, or the ``traces`` extra is missing.
    """
    plant = plant if plant is None or isinstance(plant, PlantFile) else load_plant(plant)
    devices, names = ((each,) if isinstance(each, str) else tuple(each) for each in (devices, names))
    options = DecodeOptions(
        plant,
        None if model is None else model_or_list(model),
        devices,
        names,
        -math.inf if start is None else start,
        math.inf if end is None else end,
        {str(channel): bus for channel, bus in (channels or {}).items()},
        time,
        dbcs=choose_dbcs(plant, dbc, devices, names),
    )
    return Decoding(as_paths(traces), options, progress, stop)


def as_paths(traces: StrPath | Iterable[StrPath]) -> list[Path]:
    """One path or several, as a list."""
    return [Path(path) for path in ([traces] if isinstance(traces, str | os.PathLike) else traces)]
