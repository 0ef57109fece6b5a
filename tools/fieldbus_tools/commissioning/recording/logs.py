"""The files of a recording. They stay readable if the program is killed."""

from __future__ import annotations

import contextlib
import csv
import io
import os
import threading
import time
from collections.abc import Iterable, Mapping
from datetime import datetime
from pathlib import Path
from typing import Any

from fieldbus.errors import InputError, import_extra
from fieldbus.files import is_file, replacing, when_unlocked, writing
from fieldbus_tools.commissioning.output_files import check_output
from fieldbus_tools.report.cells import as_text

_PUBLISH_EVERY = 0.5
_PUBLISH_SHARE = 0.1  # of the time, at most
_GUARD = "^'(\\s*[=+\\-@\uff1d\uff0b\uff0d\uff20])"


def _cell(value: object, kind: type, german: bool) -> object:
    if isinstance(value, str) and kind is not str:  # such as a time that means nothing
        return None
    if isinstance(value, datetime):
        return value.isoformat(timespec="milliseconds").replace("+00:00", "Z")
    if isinstance(value, float):
        return f"{value:.10g}".replace(".", "," if german else ".")
    return as_text(value) if isinstance(value, str) else int(value) if isinstance(value, bool) else value


class CsvLog:
    """Each row is handed to the operating system at once, and in one piece. ``columns`` gives each column's type."""

    def __init__(self, path: Path, columns: Mapping[str, type], german: bool = False):
        self._path, self._columns, self._german = path, columns, german
        self._lock = threading.Lock()
        self._size = 0
        with writing(self._path):
            path.parent.mkdir(parents=True, exist_ok=True)
            self._file = when_unlocked(lambda: path.open("wb", buffering=0))
        self._write(map(as_text, columns))

    def add(self, row: Mapping[str, object]) -> None:
        self._write(_cell(row.get(name), kind, self._german) for name, kind in self._columns.items())

    def _write(self, cells: Iterable[object]) -> None:
        line = io.StringIO()
        csv.writer(line, delimiter=";" if self._german else ",", lineterminator="\n").writerow(cells)
        data = line.getvalue().encode("utf-8-sig" if self._german and not self._size else "utf-8", "replace")
        with self._lock, writing(self._path):
            if self._file.write(data) != len(data):
                self._file.truncate(self._size)
                raise InputError("cannot write the file: the disk is full.", self._path)
            self._size += len(data)

    def secure(self) -> None:
        """Write the rows through to the disk, so that they survive a power failure too."""
        with contextlib.suppress(OSError):
            os.fsync(self._file.fileno())

    def close(self) -> None:
        with self._lock:
            self._file.close()


class ParquetLog(CsvLog):
    """Parquet cannot be appended to. So rows go to a CSV journal, from which the file is renewed whole."""

    def __init__(self, path: Path, columns: Mapping[str, type]):
        import_extra("pyarrow", "traces")
        self._target = path
        self._due = 0.0
        super().__init__(journal_of(path), columns)
        self._publish(is_interim=True)

    def secure(self) -> None:
        super().secure()
        if (started := time.perf_counter()) >= self._due:
            with contextlib.suppress(InputError):  # on Windows, a reader may hold the file for now
                self._publish(is_interim=True)
            self._due = started + max(_PUBLISH_EVERY, (time.perf_counter() - started) / _PUBLISH_SHARE)

    def close(self) -> None:
        super().close()
        try:
            self._publish()
        except InputError as error:
            error.add_note(f"All rows are in {self._path}.")
            raise
        # All rows are safe by now, even if another program keeps the journal open.
        with contextlib.suppress(OSError):
            when_unlocked(self._path.unlink)

    def _publish(self, *, is_interim: bool = False) -> None:
        import pyarrow as pa
        import pyarrow.csv
        import pyarrow.parquet

        kinds = {bool: pa.bool_(), int: pa.int64(), float: pa.float64(), str: pa.string()}
        kinds[datetime] = pa.timestamp("ms", "UTC")
        schema = pa.schema([(name, kinds[kind]) for name, kind in self._columns.items()])
        options = pyarrow.csv.ConvertOptions(column_types=schema, null_values=[""], strings_can_be_null=True)
        with (
            replacing(self._target, is_interim=is_interim) as scratch,
            pa.OSFile(str(self._path)) as journal,
            pyarrow.parquet.ParquetWriter(str(scratch), schema) as writer,
        ):
            for batch in pyarrow.csv.open_csv(journal.get_stream(0, self._size), convert_options=options):
                writer.write_batch(pa.record_batch(list(map(_unguarded, batch.columns)), schema=schema))


def _unguarded(column: Any) -> Any:
    """Text without the apostrophe that keeps a spreadsheet from running it."""
    import pyarrow.compute

    return (
        pyarrow.compute.replace_substring_regex(column, _GUARD, r"\1") if column.type == "string" else column
    )


def journal_of(path: Path) -> Path:
    return path.with_name(f"{path.name}.csv")


def check_log_path(path: Path | None, excel: str | None, overwrite: bool, *inputs: Path) -> None:
    """Refuse a recording's options before the work begins. ``inputs`` are the files that the command reads."""
    suffix = path.suffix.lower() if path else ""
    if excel not in (None, "de") or (excel and suffix != ".csv"):
        raise InputError("--excel is for a recording in a .csv file, and takes 'de'.")
    if path is None:
        return
    check_output(path, *inputs)
    if suffix not in (".csv", ".parquet"):
        raise InputError("the name of a recording must end in .csv or .parquet.", path)
    for taken in [path, journal_of(path)] if suffix == ".parquet" else [path]:
        check_output(taken, *inputs)
        if is_file(taken) and taken.stat().st_size and not overwrite:
            raise InputError("this file exists. Give another name, or --overwrite.", taken)


def open_log(path: Path, columns: Mapping[str, type], german: bool = False) -> CsvLog:
    return ParquetLog(path, columns) if path.suffix.lower() == ".parquet" else CsvLog(path, columns, german)
