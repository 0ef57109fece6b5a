"""The mirror's data block: its bytes, and its source for STEP 7 and TIA Portal. No I/O."""

from __future__ import annotations

import re
import struct
import zlib
from collections.abc import Sequence
from dataclasses import dataclass

from fieldbus.errors import InputError
from fieldbus_tools.bridge.adapter import from_single
from fieldbus_tools.live import SET_VALUES, State
from fieldbus_tools.served import REGULATIONS, RESULTS, Status

MAGIC, VERSION = b"FBBR", 1
#: The layout that has the ages of the values after the commands, and is otherwise the same.
VERSION_WITH_AGES = 2
MAX_DEVICES, MAX_DEVICES_WITH_AGES = 1000, 960

#: Magic, version, count, checksum of the names; then the bridge's life counter and the PLC's.
HEADER = struct.Struct(">4sHHIHH")
BRIDGE_LIFE = 12
STATUS = struct.Struct(">6fBBHHH")
COMMAND = struct.Struct(">3fBxH")
#: For each value, tenths of a second since it was read, or -1.
AGES = struct.Struct(">10h")

_REALS = ("voltage", "current", "power", *SET_VALUES)
_STATUS_BITS = (
    "valid",
    "output_on",
    "remote",
    "alarm_active",
    "writable",
    *(f"has_{n}" for n in SET_VALUES),
)
_AGED = (*_REALS, "output", "remote", "alarm_active", "regulation")
_COMMAND_BITS = (
    "set_voltage",
    "set_current",
    "set_power",
    "switch_on",
    "switch_off",
    "acknowledge",
    "go_local",
)


@dataclass(frozen=True)
class Layout:
    """Where each device's records lie: all status records, then all commands, in the plant's order."""

    names: Sequence[str]
    has_ages: bool = False

    def __post_init__(self) -> None:
        if len(self.names) > (most := MAX_DEVICES_WITH_AGES if self.has_ages else MAX_DEVICES):
            raise InputError(f"a mirror holds up to {most} devices. Run one bridge for each bus, with --bus.")

    @property
    def version(self) -> int:
        return VERSION_WITH_AGES if self.has_ages else VERSION

    @property
    def checksum(self) -> int:
        return zlib.crc32("\n".join(self.names).encode())

    @property
    def signature(self) -> bytes:
        """What the block must start with."""
        return HEADER.pack(MAGIC, self.version, len(self.names), self.checksum, 0, 0)[:BRIDGE_LIFE]

    def status_at(self, index: int) -> int:
        return HEADER.size + index * STATUS.size

    def command_at(self, index: int) -> int:
        return self.status_at(len(self.names)) + index * COMMAND.size

    @property
    def ages_at(self) -> int:
        """Where the commands end."""
        return self.command_at(len(self.names))

    @property
    def size(self) -> int:
        return self.ages_at + self.has_ages * len(self.names) * AGES.size


def encode_status(state: State, writable: bool, done: int, result: Status, life: int) -> bytes:
    values = state.common
    switches = (values.get(name) for name in ("output", "remote", "alarm_active"))
    bits = (not state.stale, *switches, writable, *(name in values for name in SET_VALUES))
    return STATUS.pack(
        *(values.get(name, 0.0) for name in _REALS),
        sum(bool(bit) << place for place, bit in enumerate(bits)),
        REGULATIONS.get(str(values.get("regulation")), 0),
        done,
        RESULTS[result],
        life,
    )


def encode_ages(state: State) -> bytes:
    common = state.common
    ages = {name: age for name, age in state.ages().items() if name in common}
    return AGES.pack(*(min(int(10 * ages[name]), 0x7FFF) if name in ages else -1 for name in _AGED))


def decode_status(record: bytes) -> tuple[int, int]:
    """A status record's ``done`` and ``life``."""
    *_, done, _, life = STATUS.unpack(record)
    return done, life


def is_same_command(first: bytes, second: bytes) -> bool:
    """Whether two looks at a record show one command. Its set values may move with each scan of the PLC."""
    return COMMAND.unpack(first)[-2:] == COMMAND.unpack(second)[-2:]


def command_number(record: bytes) -> int:
    return int(COMMAND.unpack(record)[-1])


def decode_command(record: bytes) -> dict[str, object]:
    """The values that a command record asks for. Off wins over on."""
    *numbers, flags, _ = COMMAND.unpack(record)
    asked = {name for place, name in enumerate(_COMMAND_BITS) if flags >> place & 1}
    if "switch_off" in asked:  # nothing else in the record, right or wrong, may hold this up
        return {"output": False} | ({"remote": False} if "go_local" in asked else {})
    values: dict[str, object] = {
        name: from_single(number)
        for name, bit, number in zip(SET_VALUES, _COMMAND_BITS, numbers, strict=False)
        if bit in asked
    }
    switches = {
        "switch_on": ("output", True),
        "acknowledge": ("acknowledge_alarms", True),
        "go_local": ("remote", False),
    }
    return values | dict(pair for bit, pair in switches.items() if bit in asked)


def _index_comments(layout: Layout) -> list[str]:
    return [f"// {n}: {re.sub('[^ -~]', '?', name)[:60]}" for n, name in enumerate(layout.names, 1)]


def moved_index(old_source: str, layout: Layout) -> tuple[int, str, str] | None:
    """The first index that stood for another device in an earlier source, with the old name and the new one."""
    old = dict(re.findall(r"^// (\d+): (.*?) *$", old_source, re.MULTILINE))
    for number, comment in enumerate(_index_comments(layout), 1):
        name = comment.partition(": ")[2].rstrip()
        if old.get(str(number), name) != name:
            return number, old[str(number)], name
    return None


def source(layout: Layout, db: int, suffix: str) -> str:
    """The data block as the source that a file's suffix calls for."""
    count = len(layout.names)
    names = _index_comments(layout)
    if suffix.lower() == ".awl":
        head = [f"DATA_BLOCK DB {db}", "TITLE = Mirror of the fieldbus bridge", *names, "VERSION : 1.0"]
    elif suffix.lower() == ".db":
        head = [f"// TIA Portal numbers this block itself. Make it DB{db}.", *names]
        head += [
            'DATA_BLOCK "Fieldbus_Mirror"',
            "{ S7_Optimized_Access := 'FALSE' }",
            "VERSION : 1.0",
            "NON_RETAIN",
        ]
    else:
        raise InputError(
            "--s7-source takes a name that ends in .awl for STEP 7 classic, or .db for TIA Portal."
        )

    def members(names: Sequence[str], kind: str) -> list[str]:
        return [f"      {name} : {kind};" for name in names]

    ages = [
        f"    age : ARRAY [1 .. {count}] OF STRUCT // tenths of a second since each value was read, or -1",
        *members([name.replace("output", "output_on") for name in _AGED], "INT"),
        "    END_STRUCT;",
    ]
    lines = [
        *head,
        "  STRUCT",
        f"    magic : DWORD := DW#16#{MAGIC.hex().upper()};",
        f"    layout : INT := {layout.version};",
        f"    devices : INT := {count};",
        f"    checksum : DWORD := DW#16#{layout.checksum:08X};",
        "    bridge_life : INT; // the bridge counts; while it stands still, nothing is valid",
        "    plc_life : INT; // count here, to feed the watchdogs",
        f"    state : ARRAY [1 .. {count}] OF STRUCT",
        *members(_REALS, "REAL"),
        *members(_STATUS_BITS, "BOOL"),
        f"      regulation : BYTE; // {', '.join(f'{code} {name}' for name, code in REGULATIONS.items())}",
        "      done : INT; // the number of the last command that has ended",
        "      result : INT; // 0: it was carried out",
        "      life : INT;",
        "    END_STRUCT;",
        f"    command : ARRAY [1 .. {count}] OF STRUCT",
        *members(SET_VALUES, "REAL"),
        *members(_COMMAND_BITS, "BOOL"),
        "      number : INT; // change it last, to anything but 0",
        "    END_STRUCT;",
        *(ages if layout.has_ages else []),
        "  END_STRUCT;",
        "BEGIN",
        "END_DATA_BLOCK",
    ]
    return "\r\n".join(lines) + "\r\n"
