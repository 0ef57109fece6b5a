"""DP-V0: the service access points and Global_Control. Set_Prm and Chk_Cfg are in the ``gsd`` package."""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum, IntFlag

from fieldbus.errors import InputError

MASTER_SAP = 62
DEFAULT_BAUDRATE = 19200
#: The seconds of silence after which our master's slaves leave data exchange, unless the bus says otherwise.
WATCHDOG = 2.5
SLAVE_ADDRESSES = range(1, 126)
STATIONS_PER_SEGMENT = 32
BEHIND_PLC = (
    "a slave with its own GSD file cannot be reached through a PLC. To use it from this computer, "
    "put it on a bus that has a 'port' and no 'plc'."
)
MAX_CABLE_METRES = {
    9600: 1200,
    19200: 1200,
    45450: 1200,
    93750: 1200,
    187500: 1000,
    500000: 400,
    1500000: 200,
    3000000: 100,
    6000000: 100,
    12000000: 100,
}


def require_baud_rate(rate: int) -> None:
    """Raise ``InputError`` unless PROFIBUS DP has this rate."""
    if rate not in MAX_CABLE_METRES:
        raise InputError(f"PROFIBUS has no baud rate {rate}. It has {', '.join(map(str, MAX_CABLE_METRES))}.")


class Sap(IntEnum):
    """A slave's service access points, under the standard's names. Data_Exchange uses none."""

    Resource_Manager = 49
    Alarm = 50
    Acyclic = 51
    Set_Slave_Add = 55
    Rd_Inp = 56
    Rd_Outp = 57
    Global_Control = 58
    Get_Cfg = 59
    Slave_Diag = 60
    Set_Prm = 61
    Chk_Cfg = 62


class Command(IntFlag):
    """The bits of Global_Control. An "un" bit wins over its partner."""

    CLEAR = 0x02
    UNFREEZE = 0x04
    FREEZE = 0x08
    UNSYNC = 0x10
    SYNC = 0x20


@dataclass(frozen=True, slots=True)
class GlobalControl:
    """A command to the slaves of some groups; ``groups`` is a mask, and 0 means all."""

    command: Command
    groups: int = 0

    def to_bytes(self) -> bytes:
        """The payload."""
        return bytes([self.command, self.groups])

    @classmethod
    def from_bytes(cls, data: bytes) -> GlobalControl:
        """Read a payload, or raise ``InputError``."""
        if len(data) != 2:
            raise InputError(f"Global_Control has 2 bytes, not {len(data)}.")
        return cls(Command(data[0]), data[1])

    def switch(self, on: Command, off: Command) -> bool | None:
        """What the command does to the mode with this pair of bits; None if it leaves it."""
        return False if off in self.command else True if on in self.command else None
