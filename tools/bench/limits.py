"""Every file reader at its usual size and at ten times that, and just past each of its limits.

Run as ``python -m bench.limits``. Each try is a whole command, under a cap on memory and processor time.
"""

from __future__ import annotations

import argparse
import contextlib
import re
import struct
import sys
import tempfile
import time
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import psutil

from bench.trace_formats import WRITERS, busmaster, traffic
from eds_dbc.dbc import layout_reader as dbc_layout
from eds_dbc.dbc import multiplexing as dbc_multiplexing
from eds_dbc.dbc import reader as dbc_reader
from eds_dbc.dbc import statements as dbc_statements
from eds_dbc.eds import entry_reader, ini
from eds_dbc.xdd import reader as xdd_reader
from fieldbus import files, tomlfile
from fieldbus.objects import reader as list_reader
from fieldbus.objects.field_reader import MAX_CODES
from fieldbus.plant.reader import MAX_DEVICES
from fieldbus_tools.sheets import table as sheet
from fieldbus_tools.traces.read import blf, mdf, source
from gsd import lexer, parser, reader

CAP_SECONDS, CAP_MEGABYTES = 60, 2000
QUICK_SECONDS = 5.0
WORST_GROWTH = 20  # of what ten times the size may cost, with room for a busy machine

_PLANT = Path(__file__).parents[2] / "examples" / "plant.toml"
_COMMANDS = {
    "snapshot": ["diff", "{}", "{}"],
    "csv": ["run", "{}", "sim://PSI 9080-100", "--dry-run"],
    **{suffix: ["decode", "{}", "-p", str(_PLANT)] for suffix in ("log", "blf", "mf4")},
}


def _repeat(count: int, part: Callable[[int], str]) -> str:
    return "".join(map(part, range(count)))


def _plant(devices: int) -> str:
    buses = _repeat(devices // 30 + 1, lambda n: f'[bus.b{n}]\ntype = "can"\nbitrate = 1000000\n')
    device = '[device.d{}]\nmodel = "PSI 9080-100"\nbus = "b{}"\nrid = 3\nnode = {}\n'
    return buses + _repeat(devices, lambda n: device.format(n, n // 30, n % 30 + 1))


def _object_list(objects: int) -> str:
    item = (
        '[[object]]\nindex = {0}\naccess = "rw"\nlength = 2\nfields = [{{ name = "f{0}", type = "uint" }}]\n'
    )
    return 'series = "S"\nprotocol = "canopen"\n' + _repeat(objects, lambda n: item.format(0x2000 + n))


def _snapshot(devices: int) -> str:
    head = '[device.d{0}]\nmodel = "M"\nseries = "PSI 9000"\nnominal.voltage = 80\n[device.d{0}.settings]\n'
    values = _repeat(200, lambda n: f"value{n} = 1.5\n")
    return 'kind = "snapshot"\n' + _repeat(devices, lambda n: head.format(n) + values)


def _profile(rows: int) -> str:
    return "time,voltage_set\n" + _repeat(rows, lambda n: f"{n},{n % 80}\n")


def _gsd(modules: int, more: str = "") -> str:
    head = '#Profibus_DP\nIdent_Number = 1\nVendor_Name = "V"\nModel_Name = "M"\n9.6_supp = 1\n'
    module = (
        'ExtUserPrmData = {0} "P{0}"\nBit(0) 0 0-1\nEndExtUserPrmData\nModule = "M{0}" 0x10\n'
        "Ext_Module_Prm_Data_Len = 1\nExt_User_Prm_Data_Ref(0) = {0}\nEndModule\n"
    )
    return head + _repeat(modules, module.format) + more


def _eds(objects: int, more: str = "") -> str:
    item = "[{0:X}]\nParameterName=P{0}\nDataType=7\nAccessType=rw\nDefaultValue=1\n" + more
    listed = _repeat(objects, lambda n: f"{n + 1}={0x2000 + n}\n")
    head = f"[ManufacturerObjects]\nSupportedObjects={objects}\n{listed}"
    return head + _repeat(objects, lambda n: item.format(0x2000 + n))


def _xdd(objects: int, inner: str = "") -> str:
    item = '<CANopenObject index="{0:X}" name="P{0}" dataType="0007" accessType="rw">{1}</CANopenObject>\n'
    return f"<r>{_repeat(objects, lambda n: item.format(0x2000 + n, inner))}</r>"


def _dbc(messages: int, signals: int = 8, more: str = "") -> str:
    inner = _repeat(signals, lambda n: f' SG_ s{n} : {n}|1@1+ (1,0) [0|1] "" N\n')
    return "BU_: N\n" + _repeat(messages, lambda n: f"BO_ {2**31 + n} m{n}: 8 N\n{inner}") + more


def _multiplexed(levels: int, values: int) -> str:
    ranges = _repeat(levels, lambda n: f"SG_MUL_VAL_ {2**31} s{n + 1} s{n} 1-{values};\n")
    return _dbc(1, levels + 1, ranges)


def _candump(frames: int) -> str:
    return _repeat(frames, lambda n: f"({1700000000 + n / 1000:.6f}) can0 20B#4764000A0042AA\n")


def _blf(unzipped: int) -> bytes:
    packed = zlib.compress(bytes(unzipped))
    head = struct.pack("<4sHHLLH14x", b"LOBJ", 16, 1, 32 + len(packed), 10, 2)
    return struct.pack("<4sL", b"LOGG", 144).ljust(144, b"\0") + head + packed


def _mf4(groups: int) -> bytes:
    def block(kind: bytes, link: int) -> bytes:
        return struct.pack("<4s4xQQ6Q32x", kind, 104, 6, link, 0, 0, 0, 0, 0)

    links = [64 + 104 * (n + 2) for n in range(groups - 1)] + [0]
    head = b"MDF     4.10    bench   \0\0\0\0\x9a\x01".ljust(64, b"\0") + block(b"##HD", 168)
    return head + b"".join(block(b"##DG", link) for link in links)


def _blank(size: int) -> str:
    return " " * (size + 1)


# What is counted, the file's suffix, its maker, and a usual count.
GROWTH: list[tuple[str, str, Callable[[int], str], int]] = [
    ("plant: devices", "toml", _plant, 110),
    ("object list: objects", "toml", _object_list, 400),
    ("snapshot: devices", "snapshot", _snapshot, 50),
    ("profile: rows", "csv", _profile, 5000),
    ("GSD: modules", "gsd", _gsd, 1000),
    ("EDS: objects", "eds", _eds, 1500),
    ("XDD: objects", "xdd", _xdd, 1500),
    ("DBC: messages", "dbc", _dbc, 200),
    ("trace: frames", "log", _candump, 200_000),
    ("BUSMASTER: sessions", "log", lambda count: busmaster(traffic(5)).decode() * count, 500),
    ("SavvyCAN: frames", "log", lambda count: WRITERS["SavvyCAN"](traffic(count)).decode(), 20_000),
]

# The limit, the file's suffix, a file just past it, and words that the refusal must have.
PAST: list[tuple[str, str, Callable[[], str | bytes], str]] = [
    ("TOML: size", "toml", lambda: _blank(tomlfile.MAX_TOML_BYTES), "limit of"),
    ("TOML: key parts", "toml", lambda: "a." * (tomlfile.MAX_KEY_PARTS + 1) + "a = 1", "dotted parts"),
    ("TOML: nesting", "toml", lambda: "a = " + "[" * 1000 + "]" * 1000, "nested too deeply"),
    (
        "TOML: errors",
        "toml",
        lambda: _plant(1) + _repeat(tomlfile.MAX_ERRORS + 1, "key{} = 1\n".format),
        "Gave up",
    ),
    ("plant: devices", "toml", lambda: _plant(MAX_DEVICES + 1), "Split the plant"),
    ("object list: objects", "toml", lambda: _object_list(list_reader.MAX_OBJECTS + 1), "more than"),
    (
        "object list: records",
        "toml",
        lambda: (
            _object_list(1)
            + _repeat(
                list_reader.MAX_OBJECTS + 1, lambda n: f'[[record]]\nindex = {0x3000 + n}\nname = "r{n}"\n'
            )
        ),
        "more than",
    ),
    (
        "object list: codes",
        "toml",
        lambda: _object_list(1) + "[codes.a]\n" + _repeat(MAX_CODES + 1, '{0} = "c{0}"\n'.format),
        "codes",
    ),
    ("object list: repeats", "toml", lambda: _object_list(1) + "repeat = { a = 64, b = 65 }", "repeats more"),
    (
        "object list: includes",
        "toml",
        lambda: f'series = "S"\ninclude = {["psi"] * (list_reader.MAX_INCLUDES + 1)}',
        "includes",
    ),
    ("snapshot: size", "snapshot", lambda: _blank(tomlfile.MAX_TOML_BYTES), "limit of"),
    ("profile: size", "csv", lambda: _blank(sheet.MAX_BYTES), "limit of"),
    ("profile: rows", "csv", lambda: _profile(sheet.MAX_ROWS + 1), "rows"),
    ("profile: columns", "csv", lambda: "time" + ",output" * sheet.MAX_COLUMNS + "\n0,1\n", "columns"),
    ("profile: title", "csv", lambda: "title\n" * sheet.MAX_TITLE_LINES + _profile(1), "no header"),
    ("GSD: size", "gsd", lambda: _blank(parser.MAX_FILE_BYTES), "limit of"),
    ("GSD: statements", "gsd", lambda: _gsd(1, "A = 1\n" * reader.MAX_STATEMENTS), "statements"),
    ("GSD: one statement", "gsd", lambda: _gsd(1, "A" * (lexer.MAX_STATEMENT_CHARACTERS + 1)), "limit of"),
    ("GSD: errors", "gsd", lambda: _gsd(1, "?\n" * (reader.MAX_ERRORS + 1)), "gave up"),
    ("EDS, XDD, DBC: size", "eds", lambda: _blank(files.MAX_TEXT_BYTES), "limit of"),
    ("EDS: lines", "eds", lambda: _eds(1) + "\n" * ini.MAX_LINES, "lines"),
    (
        "EDS: entries",
        "eds",
        lambda: _eds(entry_reader.MAX_ENTRIES // 256 + 1, "CompactSubObj=255\n"),
        "entries",
    ),
    ("XDD: entries", "xdd", lambda: _xdd(1, "<CANopenSubObject/>" * entry_reader.MAX_ENTRIES), "entries"),
    ("XDD: nesting", "xdd", lambda: _xdd(1, "<a>" * 256 + "</a>" * 256), "nest"),
    ("XDD: tags", "xdd", lambda: _xdd(1, "<a/>" * xdd_reader.MAX_TAGS), "tags"),
    (
        "XDD: attributes",
        "xdd",
        lambda: _xdd(1).replace(" name", _repeat(xdd_reader.MAX_ATTRIBUTES, ' a{}="" '.format) + "name"),
        "attributes",
    ),
    ("XDD: entities", "xdd", lambda: '<!DOCTYPE r [<!ENTITY a "b">]>' + _xdd(1, "&a;"), "entities"),
    ("DBC: statements", "dbc", lambda: _dbc(dbc_statements.MAX_STATEMENTS // 9 + 1), "statements"),
    ("DBC: signals", "dbc", lambda: _dbc(1, dbc_layout.MAX_SIGNALS + 1), "limit of"),
    ("DBC: message length", "dbc", lambda: f"BO_ 1 m: {dbc_layout.MAX_MESSAGE_BYTES + 1} N", "limit of"),
    (
        "DBC: one statement",
        "dbc",
        lambda: _dbc(1, more=f'CM_ "{_blank(dbc_statements.MAX_STATEMENT_CHARACTERS)}";'),
        "limit of",
    ),
    ("DBC: multiplexer cases", "dbc", lambda: _multiplexed(1, dbc_multiplexing.MAX_CASES + 1), "cases"),
    ("DBC: nested cases", "dbc", lambda: _multiplexed(dbc_multiplexing.MAX_NESTING, 2), "cases"),
    ("DBC: nesting", "dbc", lambda: _multiplexed(dbc_multiplexing.MAX_NESTING + 1, 1), "levels"),
    (
        "DBC: stray lines",
        "dbc",
        lambda: _dbc(200, more="?\n" * dbc_reader.MAX_SHARING),
        "limit of",
    ),
    ("trace: line", "log", lambda: _candump(1) + "x" * (source.MAX_LINE_BYTES + 1), "limit of"),
    ("BLF: block", "blf", lambda: _blf(blf.MAX_OBJECT_BYTES + 1), "limit of"),
    ("MF4: blocks", "mf4", lambda: _mf4(mdf.MAX_BLOCKS + 1), "limit of"),
]


class Run(NamedTuple):
    """What one command took and said. A status of None means that it hit a cap."""

    seconds: float
    megabytes: float
    status: int | None
    output: str


def run_on(content: str | bytes, suffix: str) -> Run:
    """Run the command that reads such a file."""
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryFile() as output:
        path = Path(folder, f"input.{suffix}")
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        words = [str(path) if word == "{}" else word for word in _COMMANDS.get(suffix, ["check", "{}"])]
        seconds = megabytes = 0.0
        with psutil.Popen(
            [sys.executable, "-m", "fieldbus_tools", *words], stdout=output, stderr=output
        ) as child:
            while (status := child.poll()) is None and seconds < CAP_SECONDS and megabytes < CAP_MEGABYTES:
                with contextlib.suppress(psutil.Error):
                    seconds = sum(child.cpu_times()[:2])
                    megabytes = max(megabytes, child.memory_info().rss / 1e6)
                time.sleep(0.01)
            if status is None:
                child.kill()
        output.seek(0)
        return Run(seconds, megabytes, status, output.read().decode(errors="replace"))


def _grows_linearly(name: str, suffix: str, make: Callable[[int], str], usual: int) -> bool:
    least, once, tenfold = runs = [run_on(make(count), suffix) for count in (1, usual, 10 * usual)]
    is_linear = all(
        # The floors keep the noise of starting Python out of the ratio.
        tenfold[part] - least[part] <= WORST_GROWTH * max(once[part] - least[part], floor)  # type: ignore[operator]
        for part, floor in ((0, 0.1), (1, 5))
    )
    was_read = all(run.status in (0, 1) and "Traceback" not in run.output for run in runs)
    cells = "".join(f"{run.seconds:>8.2f}{run.megabytes:>6.0f}" for run in runs)
    print(f"{name:<26}{usual:>8}{cells}  {'' if is_linear and was_read else 'FAILED'}", flush=True)
    return is_linear and was_read


def _is_refused(name: str, suffix: str, make: Callable[[], str | bytes], words: str) -> bool:
    run = run_on(make(), suffix)
    is_clear = run.status in (1, 2) and words in run.output and "Traceback" not in run.output
    verdict = "" if is_clear and run.seconds < QUICK_SECONDS else f"FAILED: {run.output[-300:]}"
    print(f"{name:<26}{run.seconds:>8.2f}{run.megabytes:>6.0f}  {verdict}", flush=True)
    return not verdict


def main() -> int:
    """Print both tables. Fails if a reader is not linear, or a refusal is slow or unclear."""
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("--only", default="", help="a pattern for the rows' names")
    only = options.parse_args().only
    print(f"{'CPU s and MB for':<26}{'usual':>8}{'one':>14}{'usual':>14}{'ten times':>14}")
    results = [_grows_linearly(*case) for case in GROWTH if re.search(only, case[0])]
    print(f"\n{'Refused past the limit':<26}{'CPU s':>8}{'MB':>6}")
    results += [_is_refused(*case) for case in PAST if re.search(only, case[0])]
    return int(not all(results))


if __name__ == "__main__":
    sys.exit(main())
