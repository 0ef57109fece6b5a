"""Which files a decoding writes. None replaces its predecessor until all are whole."""

from __future__ import annotations

import contextlib
import math
import os
from collections.abc import Callable, Iterator, Sequence
from itertools import chain
from pathlib import Path
from urllib.parse import quote

from fieldbus.errors import InputError
from fieldbus.files import StrPath, exists, is_file, is_folder, replacing
from fieldbus_tools.traces.arrow import Batch, Schema
from fieldbus_tools.traces.read import CanTrace, open_trace
from fieldbus_tools.traces.summary.collect import Summary
from fieldbus_tools.traces.table import SCHEMA

_SHORTEST_STEP = 1e-6


class Output(contextlib.ExitStack):
    """The table and the report. Everything that can be refused is, before a trace is read."""

    def __init__(
        self,
        traces: Sequence[Path],
        out: StrPath | None,
        report: StrPath | None,
        every: float | None,
        hold: float,
        excel: str | None,
        summary: Summary,
    ):
        super().__init__()
        self._summary = summary
        self._traces, self._every, self._hold, self._german = traces, every, hold, excel == "de"
        self._out, self._report = (None if path is None else Path(path) for path in (out, report))
        self._kind = _kind(out, len(traces), is_wide=every is not None)
        self._rows = 0
        if excel not in (None, "de") or (excel and self._kind != "csv"):
            raise InputError("--excel takes 'de', and needs an output that ends in .csv.")
        if every is not None and not (_SHORTEST_STEP <= every < math.inf and hold >= 0):
            raise InputError(f"a wide table needs a step of at least 1 us, not {every:g} s.")
        targets = [path.resolve() for path in (self._out, self._report) if path]
        if len(set(targets)) < len(targets) or {trace.resolve() for trace in traces} & set(targets):
            raise InputError("the traces, the table and the report must be different files.")
        # A forgotten file name after -o or --report must not cost a trace.
        if self._report and self._report.suffix.lower() not in (".html", ".htm"):
            raise InputError("the report's name must end in .html.", report)
        if self._out and self._kind == "csv" and _is_can_trace(self._out):
            raise InputError("this file is a trace, and the table must not replace it.", out)
        if self._out and self._kind == "mf4":
            from fieldbus_tools.traces.write.mf4 import is_others_mdf

            if is_others_mdf(self._out):
                raise InputError(
                    "another program wrote this MF4 file, so it may be a recording. Choose another name.", out
                )

    @property
    def holds_states(self) -> bool:
        """Whether the file has one series for each signal, in which a refused write has no place."""
        return self._every is not None or self._kind == "mf4"

    def write_table(self, batches_of: Callable[[Path], Iterator[Batch]]) -> int:
        """Decode every trace, and return the number of rows."""
        if self._report:
            self._report = self.enter_context(replacing(self._report))
        sources = [self.enter_context(contextlib.closing(batches_of(trace))) for trace in self._traces]  # type: ignore[type-var]
        if self._out is None:
            return sum(map(len, chain(*sources)))
        if self._kind == "data set":
            for name, source in zip(_partition_names(self._traces), sources, strict=True):
                self._write(self._out / f"trace={quote(name, safe='')}" / "part-0.parquet", source)
        else:
            self._write(self._out, chain(*sources))
        return self._rows

    def write_report(self, page: str) -> None:
        """Write the report, after the table."""
        if self._report:
            self._report.write_bytes(page.encode(errors="replace"))

    def _write(self, path: Path, batches: Iterator[Batch]) -> None:
        for folder in reversed([each for each in path.parents if not exists(each)]):
            self.callback(_remove_if_empty, folder)
        scratch, schema = self.enter_context(replacing(path)), SCHEMA
        if self._every is not None:
            from fieldbus_tools.traces.write.wide import widen

            cyclic = self._summary.messages.names.signals if self._summary.messages else {}
            schema, batches = self.enter_context(widen(batches, self._every, self._hold, cyclic))
        self._save(scratch, schema, self._counted(batches))

    def _counted(self, batches: Iterator[Batch]) -> Iterator[Batch]:
        for batch in batches:
            self._rows += len(batch)
            yield batch

    def _save(self, path: Path, schema: Schema, batches: Iterator[Batch]) -> None:
        if self._kind == "csv":
            from fieldbus_tools.traces.write.text import write_csv

            write_csv(path, schema, batches, german=self._german)
        elif self._kind == "mf4":
            from fieldbus_tools.traces.write.mf4 import write_mf4

            write_mf4(path, batches, self._summary)
        else:
            from fieldbus_tools.traces.write.parquet import write_parquet

            write_parquet(path, schema, batches)


def _is_can_trace(path: Path) -> bool:
    if is_file(path):
        with contextlib.suppress(InputError), open_trace(path) as trace:
            return isinstance(trace, CanTrace)
    return False


def _remove_if_empty(folder: Path) -> None:
    with contextlib.suppress(OSError):
        folder.rmdir()


def _kind(out: StrPath | None, traces: int, is_wide: bool) -> str | None:
    if out is None:
        if is_wide:
            raise InputError("a wide table needs an output that ends in .csv or .parquet.")
        return None
    if os.fspath(out) in ("", "-"):
        raise InputError("the output needs a name that ends in .csv or .parquet, or that of a folder.")
    path = Path(out)
    suffix = path.suffix.lower()
    names_folder = is_folder(path) or os.fspath(out).endswith(("/", os.sep))
    if suffix == ".csv" and not names_folder:
        return "csv"
    if suffix == ".mf4" and not names_folder and not is_wide:
        return "mf4"
    if suffix == ".parquet" and not names_folder and (traces == 1 or is_wide):
        return "parquet"
    if not names_folder and suffix not in ("", ".parquet", ".mf4"):
        raise InputError("the output must end in .csv, .parquet or .mf4, or be a folder for a data set.", out)
    if is_wide:
        raise InputError("a wide table is one file: end its name in .csv or .parquet.", out)
    if exists(path) and not is_folder(path):
        raise InputError("a data set is a folder, and this is a file. Choose another name.", out)
    return "data set"


def _partition_names(traces: Sequence[Path]) -> list[str]:
    """Each trace's name, with as many of its folders as it takes to tell all apart."""
    parts = [trace.resolve().parts for trace in traces]
    for depth in range(1, max(map(len, parts)) + 1):
        names = ["/".join(each[-depth:]) for each in parts]
        if len({name.casefold() for name in names}) == len(names):
            return names
    raise InputError("two traces have names that differ only in letter case.")
