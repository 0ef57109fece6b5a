"""The files that a decoding writes. No old file is replaced until all new ones are complete."""

from __future__ import annotations

import contextlib
import math
import os
import tempfile
from collections import deque
from collections.abc import Generator, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from urllib.parse import quote

from fieldbus.errors import InputError
from fieldbus.files import StrPath, exists, is_file, is_folder, replacing
from fieldbus_tools.traces.arrow import Batch
from fieldbus_tools.traces.read import CanTrace, open_trace
from fieldbus_tools.traces.summary.collect import Summary
from fieldbus_tools.traces.table import SCHEMA

_SHORTEST_STEP = 1e-6


@dataclass
class Output:
    """The table and the report. The arguments of ``Decoding.write`` are checked before a trace is read."""

    traces: Sequence[Path]
    out: StrPath | None
    report: StrPath | None
    every: float | None
    hold: float
    excel: str | None

    def __post_init__(self) -> None:
        out, report, every = self.out, self.report, self.every
        self._kind = _kind(out, len(self.traces), is_wide=every is not None)
        if self.excel not in (None, "de") or (self.excel and self._kind != "csv"):
            raise InputError("--excel takes 'de', and needs an output that ends in .csv.")
        if every is not None and not (_SHORTEST_STEP <= every < math.inf and self.hold >= 0):
            raise InputError(f"a wide table needs a step of at least 1 us, not {every:g} s.")
        targets = [Path(path).resolve() for path in (out, report) if path is not None]
        if len(set(targets)) < len(targets) or {trace.resolve() for trace in self.traces} & set(targets):
            raise InputError("the traces, the table and the report must be different files.")
        # A forgotten file name after -o or --report must not destroy a trace.
        if report is not None and Path(report).suffix.lower() not in (".html", ".htm"):
            raise InputError("the report's name must end in .html.", report)
        if out and self._kind == "csv" and _is_can_trace(Path(out)):
            raise InputError("this file is a trace, and the table must not replace it.", out)
        if out and self._kind == "mf4":
            from fieldbus_tools.traces.write.mf4 import refuse_foreign_mdf

            refuse_foreign_mdf(Path(out))

    @property
    def with_refused(self) -> bool:
        """Whether the table shows refused writes. They have no place in a file with one series for each signal."""
        return self.every is None and self._kind != "mf4"

    def write(self, sources: Sequence[Generator[Batch, None, None]], summary: Summary) -> None:
        """Write the batches of each trace, and then the report."""
        with contextlib.ExitStack() as stack:
            report = stack.enter_context(replacing(Path(self.report))) if self.report else None
            for source in sources:
                stack.callback(source.close)
            if self.out is None:
                deque(chain(*sources), maxlen=0)
            elif self._kind == "data set":
                for name, source in zip(_partition_names(self.traces), sources, strict=True):
                    path = Path(self.out, f"trace={quote(name, safe='')}", "part-0.parquet")
                    self._write_table(stack, path, source, summary)
            else:
                self._write_table(stack, Path(self.out), chain(*sources), summary)
            if report and summary.curves:
                from fieldbus_tools.traces.summary.page import render_report

                report.write_bytes(render_report(summary, summary.curves).encode(errors="replace"))

    def _write_table(
        self, stack: contextlib.ExitStack, path: Path, batches: Iterator[Batch], summary: Summary
    ) -> None:
        for folder in reversed([each for each in path.parents if not exists(each)]):
            stack.callback(_remove_if_empty, folder)
        scratch, schema = stack.enter_context(replacing(path)), SCHEMA
        if self.every is not None:
            from fieldbus_tools.traces.write.wide import WideTable

            spill = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
            wide = WideTable(batches, spill, self.every, self.hold, summary.dbc_signals)
            schema, batches, summary.rows = wide.schema(), wide.batches(), len(wide)
        if self._kind == "csv":
            from fieldbus_tools.traces.write.text import write_csv

            write_csv(scratch, schema, batches, german=self.excel == "de")
        elif self._kind == "mf4":
            from fieldbus_tools.traces.write.mf4 import write_mf4

            write_mf4(scratch, batches, summary)
        else:
            from fieldbus_tools.traces.write.parquet import write_parquet

            write_parquet(scratch, schema, batches)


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
