"""Mutated files and telegrams through the commands that read them, and noise into every simulated server.

A fault is an exception that is not ours, seconds of work on a small input, or a server that stops answering.
With FIELDBUS_PUBLIC set, other people's files are seeds too.
"""

from __future__ import annotations

import argparse
import contextlib
import io
import itertools
import logging
import os
import random
import re
import shutil
import socket
import sys
import tempfile
import time
import traceback
import zipfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import can
import openpyxl

import fieldbus
from bench import trace_formats
from fieldbus.ea.catalogue import LISTS
from fieldbus.ea.scpi import replies
from fieldbus.kniel import codec as kniel
from fieldbus_tools.bridge import mqtt_codec, s7_codec
from fieldbus_tools.cli import invoke

EXAMPLES = Path(__file__).parents[2] / "examples"
PLANT = str(EXAMPLES / "plant.toml")
PSI, VE3 = "PSI 9080-100", "VE3PUID 30.125"
NEW_PLANT = "new-plant.toml"
SLOW = 5.0
#: A target that has accepted no input yet gets up to so many, since a short run may miss by chance.
MOST_REFUSALS = 400
MAX_SEED = 40_000

NUMBERS = [
    b"0",
    b"1",
    b"2",
    b"7",
    b"-1",
    b"255",
    b"256",
    b"65536",
    b"4294967296",
    b"9" * 30,
    b"1e999",
    b"0.5",
]
WORDS = [
    *NUMBERS,
    *b'nan 0x 08 "" true [] {} [[ " \\ \0 \xff \xc2\xb2 $NODEID = , ;'.split(),
    *(b"", b"\n", b"9" * 5000),
]
SERIAL = [
    "55 01 47 00 9D 85 01 47 64 00 1E 00 50 00 01 9F",
    "D1 01 36 10 10 01 28 D1 01 32 32 00 01 36 C0 07 FF 09 01 CF",
]
DP = [
    "68 05 05 68 85 82 6D 3C 3E EE 16 68 0B 0B 68 82 85 08 3E 3C 02 05 00 FF A0 00 2F 16 10 05 02 49 50 16",
    "68 0F 0F 68 85 82 5D 3D 3E 88 1E 01 00 A0 00 01 80 00 00 A7 16 E5",
    "5F 03 07 02 32 00",
]
SLAVE = """[bus.dp]
type = "profibus"
baudrate = 19200
watchdog = 2
[device.io]
gsd = "io.gsd"
bus = "dp"
address = 8
modules = ["2 AI", "8 DO", "0x13", "2 AO#1"]
parameters = { "Diagnostic alarm" = "enabled", slot1 = { "Measuring range" = 2 } }
[device.io.fields]
level = { at = "slot1_in0", float = true, scale = 2, offset = 1, byte_order = "little" }
lamp = { at = "slot2_out0", bit = 0 }
valve = { at = "slot4_out1", bit = 1, bits = 12, signed = true, scale = 0.01, unit = "V", min = -10, max = 10 }
"""
FRAMES = [
    *("20B#4764000A0042AA", "0DE#361010", "0DF#00FF505349203930"),
    *("602#2302220110270000", "582#4108100010000000", "602#6000000000000000", "602#2301180182020040"),
    *("000#0102", "082#0010010300000000", "202#0001", "080#"),
]
DBC = """BU_: A B
BO_ 513 Speed: 8 A
 SG_ page M : 0|4@1+ (1,0) [0|0] "" B
 SG_ part m1M : 4|4@1+ (1,0) [0|0] "" B
 SG_ rpm m2 : 15|32@0- (0.5,1) [0|8000] "1/min" B
BO_TX_BU_ 513 : A,B;
CM_ SG_ 513 rpm "Speed";
BA_DEF_ BO_ "GenMsgCycleTime" INT 0 1000;
BA_DEF_DEF_ "GenMsgCycleTime" 0;
BA_ "GenMsgCycleTime" BO_ 513 10;
VAL_ 513 page 0 "none" 1 "parts";
SIG_VALTYPE_ 513 rpm : 1;
SG_MUL_VAL_ 513 part page 1-1;
SG_MUL_VAL_ 513 rpm part 2-3, 5-5;
"""
SCPI_REPLIES = [
    b"12.00 V, 1.5 A, 18 W",
    b"REM",
    b"ON",
    b"100,0,#H32",
    b'-222,"Data out of range",361',
    b"rack 1, EA, PSI 9080-100, 10001, V3.01, V1.0",
]
MQTT_COMMAND = b'{"id": "a", "time": "2026-01-31T12:00:00+01:00", "voltage_set": 24, "output": true}'


def mutate(data: bytes, chance: random.Random) -> bytes:
    """Half the results keep their syntax, so that they reach the code behind the parser."""
    change = chance.choice([_damaged, _reworded])
    for _ in range(chance.choice([1, 1, 1, 2, 4, 10])):
        data = change(data, chance)
    return data


def _damaged(data: bytes, chance: random.Random) -> bytes:
    start = chance.randrange(len(data) + 1)
    end = start + chance.choice([0, 1, 1, 2, 4, 40])
    kind = chance.randrange(7)
    if kind < 3 and (word := re.compile(rb'"[^"\n]*"|[\w.]+').search(data, start)):
        start, end = word.span()
    other = chance.randrange(len(data) + 1)
    piece = [chance.choice(WORDS), chance.randbytes(end - start), data[other : other + chance.randrange(80)]]
    return data[:start] + piece[kind % 3] + (b"" if chance.random() < 0.03 else data[end:])


def _reworded(data: bytes, chance: random.Random) -> bytes:
    """A number, a quoted text or a line gives way to another of its kind."""
    pattern, extra = chance.choice(
        [(rb"\b[0-9][\w.]*", NUMBERS), (rb'"[^"\n]*"', [b'""']), (rb"(?m)^.*\n", [b""])]
    )
    if not (found := list(re.finditer(pattern, data))):
        return _damaged(data, chance)
    start, end = chance.choice(found).span()
    return data[:start] + chance.choice([chance.choice(found)[0], chance.choice(extra)]) + data[end:]


def mutate_workbook(data: bytes, chance: random.Random) -> bytes:
    """Mostly a part inside the archive is changed, since a damaged archive never reaches the cells."""
    if chance.random() < 0.1:
        return mutate(data, chance)
    changed = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(data)) as source, zipfile.ZipFile(changed, "w") as target:
        names = source.namelist()
        part = chance.choice(names + 8 * [name for name in names if re.search("sheet1|Strings", name)])
        for name in names:
            target.writestr(name, mutate(source.read(name), chance) if name == part else source.read(name))
    return changed.getvalue()


def _save_as_workbook(source: Path, path: Path) -> None:
    book = openpyxl.Workbook()
    sheet = book.worksheets[0]
    sheet.append(["Title"])
    for line in source.read_text("cp1252").splitlines():
        cells = line.split(";" if ";" in line else ",")
        sheet.append([float(cell) if re.fullmatch(r"[0-9]+", cell) else cell or None for cell in cells])
    sheet.merge_cells("T3:T4")
    book.save(path)


def command(*arguments: object) -> int:
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        return invoke([str(argument) for argument in arguments])


class Fuzzer:
    def __init__(self, folder: Path, seed: int):
        self.folder, self.chance = folder, random.Random(seed)
        self.faults: dict[str, str] = {}
        #: How many inputs were taken as valid. With none, a target has tested only its first refusal.
        self.accepted = 0
        self._make_seeds()

    def _make_seeds(self) -> None:
        seeds = self.folder / "seeds"
        command("export", "-p", PLANT, "-o", seeds)
        command("snapshot", f"sim://{PSI}", "-o", seeds / "psu.snapshot")
        for suffix in (".blf", ".log", ".trc", ".csv"):
            with can.Logger(seeds / f"trace{suffix}") as logger:
                for frame in itertools.islice(can.LogReader(EXAMPLES / "night.asc"), 100):
                    logger(frame)
        (seeds / "slave.toml").write_text(SLAVE.replace("io.gsd", (EXAMPLES / "io.gsd").resolve().as_posix()))
        for number, (name, write) in enumerate(trace_formats.WRITERS.items()):
            suffix = name if name.startswith("pcap") else "dump"
            (seeds / f"trace{number}.{suffix}").write_bytes(write(trace_formats.traffic(100, fd=0.1)))
        (seeds / "until.csv").write_text(
            "time;voltage_set;output;until\n0;12;on;current<0,5A or charge_ah>=2mAh\n9;;;power > 1kW\n20;;off;\n"
        )
        _save_as_workbook(EXAMPLES / "devices.csv", seeds / "devices.xlsx")
        _save_as_workbook(seeds / "until.csv", seeds / "until.xlsx")
        shutil.copy(EXAMPLES / "battery-bms.dbc", self.folder)  # the battery's plant file names it
        (seeds / "small.dbc").write_text(DBC)
        frames = (
            f"{can_id:03X}#{self.chance.randbytes(size).hex()}"
            for can_id in (0x201, 0x351, 0x352, *range(16))
            for size in (0, 3, 8, 8, 8)
        )
        (seeds / "bus.log").write_text(
            "".join(f"({n / 100:.6f}) can0 {frame}\n" for n, frame in enumerate(frames))
        )
        (seeds / "serial.hex").write_text("\n".join(SERIAL * 3))
        public = (
            [*Path(os.environ["FIELDBUS_PUBLIC"]).glob("*/*")] if os.environ.get("FIELDBUS_PUBLIC") else []
        )
        self._seeds = [*seeds.iterdir(), *EXAMPLES.iterdir(), *LISTS.glob("*.toml"), *public]
        self._seeds.append(LISTS.parent.parent / "kniel" / "ve3puid.toml")

    def targets(self) -> dict[str, Callable[[], object]]:
        out = self.folder / "out"
        check, show = ("check", "{}"), [("show", "{}"), ("show", "{}", "--json")]
        decode = ("decode", "{}", "-p", PLANT, "-o", out / "table.csv")
        traces = (decode, (*decode, "--report", out / "report.html"), ("decode", "{}", "--guess"))
        init = ("init", "--from", "{}", "-p", self.folder / NEW_PLANT)
        by_dbc = ("decode", self.folder / "seeds" / "bus.log", "--dbc", "{}")
        with_dbc = [(*by_dbc, "--json"), (*by_dbc, "-o", out / "values.mf4", "--report", out / "report.html")]
        with_dbc.append(("explain", "can", "201#2112345678", "351#2805", "--dbc", "{}"))
        return {
            "plant": self._file("plant.toml", check, ("export", "-p", "{}", "-o", out)),
            "object list": self._file(r"(ps.*|el|ve3puid)\.toml", check, ("objects", "{}")),
            "DP slaves": self._file(
                "slave.toml", check, ("export", "-p", "{}", "-o", out), ("objects", "io", "-p", "{}")
            ),
            "GSD as a slave": self._file(r".*\.gs.", ("objects", "{}"), ("export", "{}", "-o", out)),
            "GSD": self._file(r".*\.gs.", check, *show),
            "EDS and DCF": self._file(
                r".*\.(eds|dcf)", check, *show, ("export", "{}", "--node-id", 2, "-o", out)
            ),
            "XDD": self._file(r".*\.xdd", check, *show),
            "DBC": self._file(r".*\.dbc", check, *show),
            "DBC in use": self._file(r".*\.dbc", *with_dbc),
            "text traces": self._file(r".*\.(asc|log|trc|hex)|trace\.csv", *traces),
            "dumps and other tools' logs": self._file(r".*\.dump", *traces),
            "pcap and pcapng": self._file(r".*\.pcap(ng)?", *traces),
            "binary traces": self._file(r".*\.(blf|mf4|gz)", *traces),
            "profile": self._file("profile.csv", ("run", "{}", f"sim://{PSI}", "--dry-run")),
            "conditions": self._file("until.csv", ("run", "{}", f"sim://{PSI}", "--dry-run", "--repeat", 2)),
            "profile as a workbook": self._file("until.xlsx", ("run", "{}", f"sim://{PSI}", "--dry-run")),
            "device list": self._file("devices.csv", init),
            "device list as a workbook": self._file("devices.xlsx", init),
            "battery": self._file("battery-plant.toml", check),
            "snapshot": self._file(
                r".*\.snapshot", ("diff", "{}", "{}"), ("restore", "{}", f"sim://{PSI}", "--dry-run")
            ),
            "telegrams": self._telegram,
            "replies and commands": self._message,
            "URLs and values": self._arguments,
        }

    def _file(self, pattern: str, *commands: tuple[object, ...]) -> Callable[[], None]:
        seeds = sorted(
            (p for p in self._seeds if re.fullmatch(pattern, p.name.lower())), key=lambda p: p.name
        )
        small = [seed for seed in seeds if seed.stat().st_size < MAX_SEED * 2] or seeds

        def once() -> None:
            seed = self.chance.choice(small)
            path = self.folder / f"input{''.join(seed.suffixes[-2:])}"
            change = mutate_workbook if seed.suffix == ".xlsx" else mutate
            path.write_bytes(change(seed.read_bytes(), self.chance))
            (self.folder / NEW_PLANT).unlink(missing_ok=True)  # init overwrites nothing
            self._run(*(path if word == "{}" else word for word in self.chance.choice(commands)), kept=path)

        return once

    def _telegram(self) -> None:
        kind = self.chance.choice(["serial", "dp", "diag", "can"])
        if kind == "can":
            self._run("explain", "can", *(f"{i}#{data.hex()}" for i, data in self._frames()), "-p", PLANT)
            return
        seed = {"serial": SERIAL, "dp": DP, "diag": ["08 0C 00 02 A0 00 05 81 00 00 09 43 01 00 81 42 21"]}[
            kind
        ]
        data = mutate(bytes.fromhex(self.chance.choice(seed)), self.chance)[:300]
        self._run("explain", kind, data.hex() or "00", "--model", PSI)

    def _frames(self) -> Iterator[tuple[str, bytes]]:
        for can_id, data in (frame.split("#") for frame in self.chance.choices(FRAMES, k=6)):
            changed = bytearray.fromhex(data)
            if changed:
                changed[self.chance.randrange(len(changed))] = self.chance.randrange(256)
            yield can_id, bytes(changed)[: self.chance.choice([8, 8, 8, 3])]

    def _message(self) -> None:
        """What a host gets from a SCPI card or a VE3PUID, and the bridge from a broker or a PLC."""
        scpi = mutate(self.chance.choice(SCPI_REPLIES), self.chance).decode("latin-1")
        parse = self.chance.choice(
            [
                replies.parse_state,
                replies.parse_owner,
                replies.parse_bytes,
                replies.parse_errors,
                replies.parse_identity,
            ]
        )
        item = self.chance.choice([item for item in fieldbus.find_model(VE3).objects if item.ascii])
        line = mutate(self.chance.choice([b"12.500", b"1", b"CER03"]), self.chance).decode("latin-1")
        calls: list[Callable[[], object]] = [
            partial(replies.shape_of, scpi),
            partial(replies.parse_quantities, scpi, "V", "A", "W"),
            partial(parse, scpi),
            partial(kniel.parse_reply, item, line),
            partial(kniel.parse_error, line),
            partial(mqtt_codec.decode_command, mutate(MQTT_COMMAND, self.chance)),
            partial(s7_codec.decode_command, self.chance.randbytes(16)),
        ]
        call = self.chance.choice(calls)
        # A garbled SCPI reply raises ValueError, which the link puts into words.
        refusal = ValueError if call in calls[1:3] else fieldbus.FieldbusError

        def is_accepted() -> bool:
            with contextlib.suppress(refusal):
                return call() is not None
            return False

        self._try(is_accepted, repr(call))

    def _arguments(self) -> None:
        """The scheme stays ``sim://``, so no mutation can reach another program."""
        words = [
            self.chance.choice(
                [f"{PSI}?load=8&system_link=1x1", f"{VE3}?load=2", "EL 9160-100?nominal_power=2400"]
            ),
            self.chance.choice(["current_set=500mA", "current_set=2,5 A", "power_set=50%", "output=on"]),
        ]
        changed = self.chance.randrange(2)
        words[changed] = mutate(words[changed].encode(), self.chance).decode("latin-1")
        self._run("set", f"sim://{words[0]}", "--", words[1])

    def _run(self, *arguments: object, kept: Path | None = None) -> None:
        self._try(lambda: command(*arguments) == 0, " ".join(map(str, arguments)), kept)

    def _try(self, is_accepted: Callable[[], bool], example: str, kept: Path | None = None) -> None:
        start = time.process_time()
        try:
            self.accepted += is_accepted()
            fault = f"{example.partition(' ')[0]} is slow" if time.process_time() - start > SLOW else None
        except Exception as error:
            place = traceback.extract_tb(error.__traceback__)[-1]
            fault = f"{type(error).__name__} at {place.filename}:{place.lineno}"
        if fault and fault not in self.faults:
            if kept:
                example += f", kept as {kept.replace(self.folder / f'fault{len(self.faults)}{kept.suffix}')}"
            self.faults[fault] = example

    @contextlib.contextmanager
    def _logged_exceptions_kept(self) -> Iterator[None]:
        """A server's loop logs what its handlers raise, and goes on."""

        def keep(record: logging.LogRecord) -> bool:
            if record.exc_info:
                place = traceback.extract_tb(record.exc_info[2])[-1:]
                self.faults.setdefault(
                    f"a server raised {record.exc_info[0]} at {place}", str(record.exc_info[1])
                )
            return False

        handler = logging.StreamHandler()
        handler.addFilter(keep)
        logging.getLogger().addHandler(handler)
        try:
            yield
        finally:
            logging.getLogger().removeHandler(handler)

    @contextlib.contextmanager
    def servers(self) -> Iterator[Callable[[], None]]:
        """A function that sends one of our servers noise. At the end, each must still answer."""
        scpi = [
            b"*IDN?\n",
            b"SYST:LOCK 1;VOLT 12.5 V;CURR MAX\nMEAS:ARR?\n",
            b"SYST:DATA:REQ 6,71\nSYST:ERR:ALL?\n",
        ]
        vxi11 = bytes.fromhex(
            "80000040 00000001 00000000 00000002 000607AF 00000001 0000000A" + " 00000000" * 7
        )
        seeds = {
            "ea+tcp": [bytes.fromhex(text) for text in SERIAL],
            "ve3+serial": [b"DEV:MOD 1_1\nSV 12.5\nLIM:CFG 1_2_0\nQ:AS 0\nAV?\n"],
            "dp": [bytes.fromhex(text) for text in DP],
            "scpi+visa": [*scpi, vxi11 + b"\0\0\0\5inst0\0\0\0"],
        }
        with fieldbus.Simulation() as simulation, self._logged_exceptions_kept():
            urls = {
                simulation.serve(VE3 if link[0] == "v" else PSI, link, tcp=True): seeds[link]
                for link in seeds
            }
            urls[simulation.serve(PSI, "scpi+visa", card="IF-G1")] = [
                b"++addr 1\n" + s + b"++read eoi\n" for s in scpi
            ]
            simulation.serve(PSI, "ea+can", bus="can0", rid=3, node=15)
            can_url = simulation.serve(VE3, "canopen", bus="can0", node_id=2)

            def once() -> None:
                url = self.chance.choice([*urls, can_url])
                if url == can_url:
                    data = "".join(f"< send {i} {len(d)} {d.hex(' ')} >" for i, d in self._frames()).encode()
                else:
                    data = self.chance.choice(urls[url])
                port = re.search(r"(?:port=|127\.0\.0\.1(?:::|[:,]))(\d+)", url)
                with socket.create_connection(("127.0.0.1", int(port[1] if port else 0))) as connection:
                    connection.sendall(data if self.chance.random() < 0.3 else mutate(data, self.chance))
                    time.sleep(0.002)

            yield once
            for url in urls:
                if command("get", url, "voltage") and command("get", url, "voltage"):
                    self.faults[f"{url.partition(':')[0]} no longer answers"] = ""


def fuzz(folder: Path, seed: int, more: Callable[[int, float], bool], only: str = "") -> dict[str, str]:
    """Run each target while ``more(inputs, seconds)`` says so, and return the faults."""
    fuzzer = Fuzzer(folder, seed)
    with fuzzer.servers() as noise:
        for name, once in {**fuzzer.targets(), "servers": noise}.items():
            if not re.search(only, name):
                continue
            fuzzer.chance.seed(f"{seed} {name}")  # so that --only repeats what a whole run found
            count, start, fuzzer.accepted = 0, time.monotonic(), 0
            while more(count, time.monotonic() - start) or (
                once is not noise and not fuzzer.accepted and count < MOST_REFUSALS
            ):
                once()
                count += 1
            print(
                f"{name}: {count} inputs" + ("" if once is noise else f", {fuzzer.accepted} accepted"),
                flush=True,
            )
            if not fuzzer.accepted and once is not noise:
                fuzzer.faults[f"{name} accepted no input"] = "its seeds or its commands are out of date"
    return fuzzer.faults


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=120, help="for each target")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--only", default="", help="a pattern for the targets' names")
    arguments = parser.parse_args()
    folder = Path(tempfile.mkdtemp(prefix="fieldbus-fuzz-"))
    faults = fuzz(folder, arguments.seed, lambda _, seconds: seconds < arguments.seconds, arguments.only)
    for fault, example in faults.items():
        print(f"FAULT {fault}\n  {example}")
    return bool(faults)


if __name__ == "__main__":
    sys.exit(main())
