"""Traces with a header row: python-can's CSV, and the CSV of IXXAT's MiniMon and canAnalyser."""

from __future__ import annotations

import base64
import csv
import math
import re
from collections.abc import Callable
from dataclasses import dataclass

from fieldbus.errors import InputError
from fieldbus_tools.traces.frames import ERROR, EXTENDED, FD, REMOTE, Frame, Reading
from fieldbus_tools.traces.read.clocks import Deltas
from fieldbus_tools.traces.read.digits import BASE64
from fieldbus_tools.traces.read.fields import TIME, time_places, visible, wrong_length
from fieldbus_tools.traces.read.lines import BadLineError, Line, Places, Span, TextFormat, make_frame

Cells = dict[str, str]

_PYTHON_CAN = {"timestamp", "arbitration_id", "extended", "remote", "error", "dlc", "data"}
_NAMES = {
    **{"timestamp": "time", "arbitration_id": "id"},
    **{"identifier": "id", "zeit": "time", "daten": "data", "status": "state"},
}
_AROUND_A_CELL = b'" \r'
_TIME_CELL = re.compile(rb"(?:\d+:\d+:)?" + TIME)
_ID_CELL = re.compile(rb"(?:0x)?([0-9A-Fa-f]{1,8})")
_TRUE = {"1": True, "true": True, "wahr": True, "0": False, "false": False, "falsch": False}


def recognise(head: str, reading: Reading) -> tuple[str, TextFormat] | None:
    """The format's name and the format, if a header row that we know is near the start of ``head``."""
    lines = head.split("\n", 50)[:50]
    for number, line in enumerate(lines):
        for delimiter in ",;\t":
            titles = [cell.strip().strip('"').strip().lower() for cell in line.split(delimiter)]
            names = [_NAMES.get(name, name) for name in (title.split(" (")[0] for title in titles)]
            before = frozenset(visible(text.encode()) for text in lines[: number + 1])
            if set(titles) >= _PYTHON_CAN:
                table = _Table(delimiter, names, before, _python_can, BASE64)
                return "python-can CSV", TextFormat(table.parse)
            if set(names) >= {"time", "id", "data"} and "(" in titles[names.index("id")]:
                ixxat = _Ixxat(dict(zip(names, titles, strict=True)), "\n".join(lines[:number]), reading)
                table = _Table(delimiter, names, before, ixxat.frame, 3 if ixxat.is_hex else None)
                clock = Deltas() if ixxat.deltas else None
                return "IXXAT CSV", TextFormat(table.parse, clock=clock, may_be_cut=_open_quote)
    return None


def _open_quote(line: bytes) -> bool:
    return line.count(b'"') % 2 == 1 or line.endswith((b'";', b'",'))


@dataclass(frozen=True)
class _Table:
    delimiter: str
    names: list[str]
    preamble: frozenset[bytes]
    frame: Callable[[Cells], Frame]
    stride: int | None  # of the data bytes, if they can be read in columns

    def parse(self, line: bytes) -> Line | None:
        text = line.decode("latin-1").strip("\r ")
        try:
            cells = next(csv.reader([text], delimiter=self.delimiter, skipinitialspace=True), [])
            frame = self.frame({name: cell.strip() for name, cell in zip(self.names, cells, strict=False)})
        except (ValueError, KeyError, csv.Error) as error:
            blank = not text.replace('""', "").strip(",;\t \xa0")
            if blank or visible(line) in self.preamble or text.startswith("#"):
                return None
            if isinstance(error, BadLineError):
                raise
            raise BadLineError(f"a cell is missing or holds no valid value ({str(error)[:80]})") from error
        return Line(frame.time, frame, self._places(line, frame))

    def _places(self, line: bytes, frame: Frame) -> Places:
        cells = line.split(self.delimiter.encode())
        if self.stride is None or frame.flags & ~EXTENDED or len(cells) != len(self.names):
            return Places()
        spans: dict[str, Span] = {}
        at = 0
        for name, cell in zip(self.names, cells, strict=True):
            start = at + len(cell) - len(cell.lstrip(_AROUND_A_CELL))
            spans[name], at = (start, start + len(cell.strip(_AROUND_A_CELL))), at + len(cell) + 1
        time, can_id = _TIME_CELL.fullmatch(line, *spans["time"]), _ID_CELL.fullmatch(line, *spans["id"])
        data = base64.b64encode(frame.data) if self.stride == BASE64 else frame.data.hex(" ").encode()
        if not (time and can_id and line[slice(*spans["data"])].lower() == data.lower()):
            return Places()
        counters = (spans["no"],) if line[slice(*spans.get("no", (0, 0)))].isdigit() else ()
        return Places(*time_places(time), can_id.span(1), spans["data"][0], self.stride, counters=counters)


def _seconds(text: str) -> float:
    """Seconds, or hours:minutes:seconds."""
    parts = text.replace(",", ".").split(":", 2)
    seconds = sum(float(part) * 60**power for power, part in enumerate(reversed(parts)))
    if not math.isfinite(seconds):
        raise BadLineError(f"{text!r} is not a time")
    return round(seconds, 9) if len(parts) > 1 else seconds


def _python_can(cells: Cells) -> Frame:
    marks = (("extended", EXTENDED), ("remote", REMOTE), ("error", ERROR))
    flags = sum(flag for name, flag in marks if _TRUE[cells[name].lower()])
    data = base64.b64decode(cells["data"], validate=True)
    if not flags & (REMOTE | ERROR) and len(data) != min(int(cells["dlc"]), max(len(data), 8)):
        raise wrong_length(cells["dlc"], len(data))
    flags |= FD if len(data) > 8 else 0
    return make_frame(_seconds(cells["time"]), b"1", int(cells["id"], 16), flags, data)


class _Ixxat:
    def __init__(self, titles: Cells, preamble: str, reading: Reading):
        self.deltas = "(rel" in titles["time"]
        self._id_base, self._data_base = (10 if "(de" in titles[name] else 16 for name in ("id", "data"))
        self.is_hex = self._id_base == self._data_base == 16
        if "(asc" in titles["data"]:
            raise InputError("the data bytes were exported as characters. Export them in hex.", reading.path)
        if lost := re.search(r"Overruns:\s*([1-9]\d*)", preamble):
            reading.notes.append(f"the recorder reports {lost[1]} overruns: frames are missing")

    def frame(self, cells: Cells) -> Frame:
        time, channel = _seconds(cells["time"]), cells.get("bus", "1").encode("latin-1") or b"1"
        marks = " ".join(cells.get(name, "") for name in ("format", "flags", "state")).lower().split()
        text = cells["data"].lower()
        if text.startswith("error") or cells["id"].lower().startswith("error"):
            return make_frame(time, channel, 0, ERROR, b"")
        flags = EXTENDED if {"ext", "e"} & set(marks) else 0
        flags |= REMOTE if "rtr" in marks or text.startswith("remote") else 0
        words = [] if flags & REMOTE else text.split()
        data = bytes(int(word, self._data_base) for word in words)
        if not flags & REMOTE and len(data) < int(cells.get("dlc") or 0):
            raise wrong_length(cells["dlc"], len(data))
        flags |= FD if len(data) > 8 or {"fd", "fdf"} & set(marks) else 0
        return make_frame(time, channel, int(cells["id"], self._id_base), flags, data)
