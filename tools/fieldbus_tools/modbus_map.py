"""Which Modbus registers each device has. They depend on that device's entry in the plant alone. No I/O."""

from __future__ import annotations

import csv
import io
import re
import zlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

from fieldbus.errors import InputError
from fieldbus.findings import Finding
from fieldbus.objects.field import COMMON_NAMES, RATING_UNITS, SET_VALUES, Field
from fieldbus.plant.model import PlantDevice, PlantFile
from fieldbus.plant.values import model_of
from fieldbus_tools.report.cells import as_text
from fieldbus_tools.served import REGULATIONS, ServedValues, Status

FILE_NAME = "modbus-registers.csv"
REGISTERS = 0x10000
#: A 32-bit float holds every whole number up to this one.
MAX_EXACT = 2**24
#: The code in the register ``result`` while a command has no result yet.
RUNNING = 100

# Clients are set up with these addresses, so none of the numbers may ever change.
_PAGE, _FIRST_DEFAULT, _DEFAULT_PAGES = 50, 10_000, 1009
_NAME_SPREAD, _NUMBER_WEIGHT = 8, 131
_COMMON_AT, _LISTED_AT, _DESCRIBED_LISTED_AT = 10, 40, 10


@dataclass(frozen=True, slots=True)
class Register:
    """One number: a 32-bit float in two registers, or an unsigned word in one."""

    offset: int
    name: str
    is_float: bool
    description: str
    unit: str = ""
    field: Field | None = None

    @property
    def end(self) -> int:
        return self.offset + 1 + self.is_float


def _codes(codes: Iterable[tuple[int, object]]) -> str:
    return ", ".join(f"{code} = {name}" for code, name in codes)


HEADER = (
    Register(
        0, "quality", False, "Bit 0: all values are valid. Bit 1: some are not. 0: the device is silent."
    ),
    Register(1, "life", False, "Counts the device's readings, and stands still while it is silent."),
    Register(2, "result", False, f"Of the last command: {_codes(enumerate(Status))}, {RUNNING} = running."),
    Register(3, "done", False, "Counts the commands that have a result."),
    Register(4, "age", True, "The age of the oldest valid value.", "s"),
)
_MEANINGS = {
    **{name: f"Actual {name}." for name in RATING_UNITS},
    **{name: f"Set {name.removesuffix('_set')}, as the device reports it." for name in SET_VALUES},
    "output": "0 = off, 1 = on",
    "remote": "1 = in remote control",
    "regulation": _codes((code, name) for name, code in REGULATIONS.items()),
    "alarm_active": "1 = an alarm stands",
}
_COMMON = tuple(
    Register(_COMMON_AT + 2 * n, name, True, _MEANINGS[name], RATING_UNITS.get(name.removesuffix("_set"), ""))
    for n, name in enumerate(COMMON_NAMES)
)
_COMMANDS = (
    Register(30, "keepalive", False, "Any write feeds the watchdog."),
    Register(31, "output", False, "0 switches off. A change from 0 to 1 switches on."),
    *(
        Register(32 + 2 * n, name, True, "Write both registers in one request.", RATING_UNITS[name[:-4]])
        for n, name in enumerate(SET_VALUES)
    ),
    Register(38, "acknowledge", False, "A change from 0 to 1 acknowledges the alarms."),
    Register(39, "go_local", False, "A change from 0 to 1 gives control back to the device's panel."),
)


@dataclass(frozen=True)
class Block:
    """All registers of one device. ``listed`` are the values and commands that its plant entry adds."""

    entry: PlantDevice
    start: int
    size: int
    common: tuple[Register, ...]
    listed_values: tuple[Register, ...]
    commands: tuple[Register, ...]

    @property
    def end(self) -> int:
        return self.start + self.size


def default_address(name: str) -> int:
    """Made from the name. Names that differ only in a number up to 1008 never get the same address."""
    index = 0
    for number in re.findall(r"[0-9]{1,9}", name):
        index = index * _NUMBER_WEIGHT + int(number)
    stem = zlib.crc32(re.sub(r"[0-9]{1,9}", "#", name).encode(errors="surrogatepass"))
    return _FIRST_DEFAULT + (stem + index * _NAME_SPREAD) % _DEFAULT_PAGES * _PAGE


def _listed(start: int, names: Iterable[str], served: ServedValues) -> tuple[Register, ...]:
    """A float for each of these names that is a number."""
    registers: list[Register] = []
    for name in names:
        own = served.name_of(name)
        field = served.objects.field(own) if served.objects and served.objects.own_name(own) else None
        if field is None:
            registers.append(Register(start + 2 * len(registers), name, True, ""))
        elif field.type not in ("string", "bytes"):
            inexact = f"Exact up to {MAX_EXACT}." if field.is_whole and field.bits > 24 else ""
            about = " ".join(filter(None, (field.description, _codes(field.codes.items()), inexact)))
            registers.append(Register(start + 2 * len(registers), name, True, about, field.unit, field))
    return tuple(registers)


def block_of(entry: PlantDevice) -> Block:
    """Raises ``InputError`` if the device's description file cannot be read."""
    model = model_of(entry)
    served = ServedValues(entry, model.objects if model else None)
    if served.is_described:
        values, commands = (
            list(served.polled.values()),
            _listed(_DESCRIBED_LISTED_AT, served.writable, served),
        )
    else:
        values = [name for name in _own_names(entry.values, served) if name not in COMMON_NAMES]
        taken = {*COMMON_NAMES, *(register.name for register in _COMMANDS)}
        added = (name for name in _own_names(entry.writable_names, served) if name not in taken)
        commands = (*_COMMANDS, *_listed(_LISTED_AT, added, served))
    values_at = _whole_pages(max((register.end for register in commands), default=1))
    listed = _listed(values_at, values, served)
    start = default_address(entry.name) if entry.modbus_address is None else entry.modbus_address
    common = () if served.is_described else _COMMON
    return Block(entry, start, values_at + 2 * len(listed), common, listed, commands)


def _own_names(names: Iterable[str], served: ServedValues) -> Iterable[str]:
    return dict.fromkeys(served.name_of(name.lower()) for name in names)


def _whole_pages(size: int) -> int:
    return -(-size // _PAGE) * _PAGE


def blocks_of(entries: Iterable[PlantDevice]) -> list[Block]:
    """Of those that can be reached. One whose file cannot be read is left out, and others report that."""
    blocks = []
    for entry in entries:
        try:
            blocks += [block_of(entry)] if entry.scheme else []
        except InputError:
            continue
    return blocks


def conflicts(blocks: Sequence[Block]) -> dict[str, Finding]:
    """By device, each block that shares registers with one that is earlier in the plant, or that does not fit.

    It is only a warning unless the plant gives the address, since most plants never use Modbus.
    """
    found = {}
    taken, placed = bytearray(REGISTERS), bytearray(REGISTERS)
    for block in blocks:
        taken[block.start : block.end] = b"\1" * (min(block.end, REGISTERS) - block.start)
    for block in blocks:
        entry, end = block.entry, min(block.end, REGISTERS)
        if block.end > REGISTERS:
            problem = f"go beyond the last one, {REGISTERS - 1}"
        elif (shared := placed.find(1, block.start, end)) >= 0:
            other = next(each for each in blocks if each.start <= shared < each.end)
            problem = f"overlap those of {other.entry.name}"
        else:
            placed[block.start : end] = b"\1" * block.size
            continue
        size = _whole_pages(block.size)
        if (free := taken.find(bytes(size))) >= 0:
            taken[free : free + size] = b"\1" * size
            advice = f"To use Modbus, give it modbus_address = {free}."
        else:
            advice = "To use Modbus, list fewer names in 'values', or make room with modbus_address."
        message = f"{entry.name}: its Modbus registers {block.start} to {block.end - 1} {problem}. {advice}"
        is_chosen = entry.modbus_address is not None
        found[entry.name] = entry.finding("modbus_address", message, "error" if is_chosen else "warning")
    return found


def check_registers(plant: PlantFile) -> list[Finding]:
    return list(conflicts(blocks_of(plant.devices.values())).values())


def _rows(block: Block) -> Iterator[tuple[object, ...]]:
    entry = block.entry
    common = [each for each in block.common if entry.model is None or each.name in entry.model.objects]
    rows = [(each, "read", each.name) for each in (*HEADER, *common, *block.listed_values)]
    rows += [(each, "write", f"command.{each.name}") for each in block.commands if entry.writable]
    for register, access, name in sorted(rows, key=lambda row: row[0].offset):
        address = block.start + register.offset
        kind = (2, "float32", "high_first") if register.is_float else (1, "uint16", "")
        texts = as_text(register.unit), access, as_text(register.description)
        yield as_text(entry.name), as_text(name), address, 400_001 + address, *kind, *texts


def register_map(blocks: Iterable[Block]) -> bytes:
    """The CSV file. It starts with a byte order mark, by which Excel knows UTF-8."""
    text = io.StringIO()
    writer = csv.writer(text)
    place, kind = ("address", "reference"), ("registers", "type", "default_word_order")
    writer.writerow(("device", "name", *place, *kind, "unit", "access", "description"))
    writer.writerows(row for block in blocks for row in _rows(block))
    return text.getvalue().encode("utf-8-sig", errors="replace")
