"""CiA 301's NMT codes, SDO abort codes and emergency error codes, in words."""

from __future__ import annotations

import enum

NMT_ID = 0x000
SYNC_ID = 0x080


class NmtCommand(enum.IntEnum):
    """What a master tells a node."""

    START = 0x01
    STOP = 0x02
    PRE_OPERATIONAL = 0x80
    RESET_NODE = 0x81
    RESET_COMMUNICATION = 0x82

    @property
    def text(self) -> str:
        """Such as ``reset_node``."""
        return self.name.lower()

    @property
    def is_reset(self) -> bool:
        """Whether the node boots again."""
        return self in (NmtCommand.RESET_NODE, NmtCommand.RESET_COMMUNICATION)


class NmtState(enum.IntEnum):
    """A node's state, as its heartbeat gives it."""

    BOOT_UP = 0x00
    STOPPED = 0x04
    OPERATIONAL = 0x05
    PRE_OPERATIONAL = 0x7F

    @property
    def text(self) -> str:
        """Such as ``pre_operational``."""
        return self.name.lower()


class AbortCode(enum.IntEnum):
    """Why an SDO transfer ended: its ``meaning``, and its likely ``cause`` where we know one."""

    meaning: str
    cause: str

    def __new__(cls, code: int, meaning: str = "", cause: str = "") -> AbortCode:
        member = int.__new__(cls, code)
        member._value_, member.meaning, member.cause = code, meaning, cause
        return member

    TOGGLE = 0x05030000, "toggle bit not alternated", "A frame was lost, or a second client uses this node."
    TIMEOUT = 0x05040000, "SDO timed out", "One side took too long between segments."
    COMMAND = 0x05040001, "unknown SDO command", "The node may lack block transfer, or have a second client."
    BLOCK_SIZE = 0x05040002, "invalid block size"
    SEQUENCE = 0x05040003, "invalid sequence number"
    CRC = 0x05040004, "CRC error"
    MEMORY = 0x05040005, "out of memory", "The data is too long for the node."
    ACCESS = 0x06010000, "unsupported access", "Some entries change only while their PDO is off."
    WRITE_ONLY = 0x06010001, "the entry is write-only", "It is a command, and holds no value."
    READ_ONLY = 0x06010002, "the entry is read-only", "It is fixed, or the node itself sets it."
    NO_OBJECT = 0x06020000, "no such object", "Another kind of device may have this node ID."
    NOT_MAPPABLE = 0x06040041, "the object cannot be mapped", "The node's PDO mapping may be fixed."
    PDO_LENGTH = 0x06040042, "the mapping is too long for a PDO", "A PDO holds 64 bits."
    INCOMPATIBLE = 0x06040043, "parameters do not go together", "Another setting rules this value out."
    INTERNAL = 0x06040047, "internal incompatibility"
    HARDWARE = 0x06060000, "hardware error", "The node's memory or electronics failed."
    LENGTH = 0x06070010, "wrong data length", "The description may not match the firmware."
    TOO_LONG = 0x06070012, "data too long", "The description may not match the firmware."
    TOO_SHORT = 0x06070013, "data too short", "The description may not match the firmware."
    NO_SUBINDEX = 0x06090011, "no such sub-index", "The description may not match the firmware."
    RANGE = 0x06090030, "invalid value", "It is outside the entry's range or the device's own limits."
    TOO_HIGH = 0x06090031, "value too high", "It is above the rating, or a limit set on the device."
    TOO_LOW = 0x06090032, "value too low", "It is below the range, or a limit set on the device."
    CROSSED = 0x06090036, "maximum below minimum", "Change the other limit first."
    NO_CONNECTION = 0x060A0023, "no SDO connection available"
    GENERAL = 0x08000000, "general error"
    NOT_STORED = 0x08000020, "data cannot be transferred or stored", "Store needs 'save' and restore 'load'."
    LOCAL = 0x08000021, "not possible under local control", "Take remote control first."
    STATE = (
        0x08000022,
        "not possible in the present state",
        (
            "A mode can be changed only with the output off. The output comes on only if it is enabled and no "
            "error is active."
        ),
    )
    NO_DICTIONARY = 0x08000023, "no object dictionary"
    NO_DATA = 0x08000024, "no data available"


_ABORTS = {member.value: member for member in AbortCode}

EMERGENCY_CODES = {
    0x0000: "errors are gone",
    0x1000: "generic error",
    0x2000: "current",
    0x2100: "input current",
    0x2200: "internal current",
    0x2300: "output current",
    0x3000: "voltage",
    0x3100: "mains voltage",
    0x3120: "mains voltage too low",
    0x3200: "internal voltage",
    0x3300: "output voltage",
    0x4000: "temperature",
    0x4100: "ambient temperature",
    0x4200: "device temperature",
    0x5000: "hardware",
    0x6000: "software",
    0x7000: "additional modules",
    0x8000: "monitoring",
    0x8100: "communication",
    0x8110: "CAN overrun, a frame was lost",
    0x8120: "CAN error passive",
    0x8130: "heartbeat or life guard error",
    0x8140: "recovered from bus-off",
    0x8150: "COB-ID collision",
    0x8200: "protocol error",
    0x8210: "PDO of the wrong length",
    0x8220: "PDO too long",
    0x8240: "SYNC of the wrong length",
    0x8250: "RPDO timeout",
    0x9000: "external error",
    0xF000: "additional functions",
    0xFF00: "device specific",
}


def abort_meaning(code: int) -> str:
    """What an abort code means."""
    return _ABORTS[code].meaning if code in _ABORTS else "the manufacturer's own reason"


def abort_cause(code: int) -> str:
    """A sentence on the likely cause of an abort, or nothing."""
    return _ABORTS[code].cause if code in _ABORTS else ""


def emergency_meaning(code: int) -> str:
    """What an error code means, or else its class."""
    classes = (
        EMERGENCY_CODES.get(code & mask) for mask in (0xFFFF, 0xFF00, 0xF000) if code & mask or not code
    )
    return next(filter(None, classes), "unknown error")
