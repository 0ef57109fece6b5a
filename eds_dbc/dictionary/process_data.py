"""Which entries of a node are process data: values that act on the machine, as opposed to settings."""

from __future__ import annotations

import re

from eds_dbc.dictionary.entry_names import Place, snake_case
from eds_dbc.dictionary.model import Dictionary, Entry

RPDO_MAPPINGS = range(0x1600, 0x1800)
_PROFILE_AREA = range(0x6000, 0xA000)
#: The distance between two logical devices, such as the axes of a drive.
_LOGICAL_DEVICE = 0x800
#: CiA 302 and 405 keep a controller's process image here.
_NETWORK_VARIABLES = range(0xA000, 0xC000)
_IO = {0x6200, *range(0x6220, 0x6228), 0x6300, 0x6320, *range(0x6410, 0x6416)}
_DRIVE = {
    *(0x6040, 0x6042, 0x6060, 0x6071, 0x607A, 0x60FF),  # control word, mode and targets
    *(0x60B0, 0x60B1, 0x60B2, 0x60B8, 0x60C1, 0x60EA, 0x60FE),  # offsets, probe, path points and outputs
}
#: What each device profile has, for its first logical device. A preset moves the position that a sensor reports.
_BY_PROFILE = {
    401: _IO,
    402: _DRIVE,
    406: {0x6003, 0x6009, 0x6010},
    408: {0x6040, 0x6042, 0x6043, 0x6300, 0x6380, 0x6500, 0x6580, 0x6600},
    410: {0x6012, 0x6022, 0x6112, 0x6122},
}
#: Settings of a drive's axis. Many files let a PDO map them, but they are process data only where one does.
_DRIVE_SETTINGS = {
    *(0x6007, *range(0x6046, 0x6052), *range(0x605A, 0x605F)),  # velocity mode, and how to stop
    *(*range(0x6065, 0x6069), *range(0x606D, 0x6071)),  # windows and thresholds
    *(0x6072, 0x6073, 0x6075, 0x6076, 0x60E0, 0x60E1),  # ratings, and limits of torque and current
    *(*range(0x607B, 0x609B), 0x60A3, 0x60A4, 0x60C2, 0x60C5, 0x60C6),  # limits, ramps, factors and homing
    *(0x60F6, 0x60F9, 0x60FB),  # the controllers' parameters
}
#: The motor's type and data. Only the first axis counts, since a further logical device may be analogue outputs.
_MOTOR = {*range(0x6402, 0x6408), 0x6410}
#: CiA 401: the polarity, filters and interrupt conditions of the inputs.
_INPUT_SETTINGS = {*range(0x6002, 0x6009), *range(0x6421, 0x6429)}
#: CiA 404 has each value in four data types, 1000h apart: outputs, set points and a controller's switches.
_CONTROLLER = {0x6200, 0x6300, 0x6330, 0x6402, 0x6403, 0x6412, 0x6422, 0x6423, 0x6424, 0x6425}
#: Store and restore, the OS command and prompt, and CiA 302's configuration, program and NMT requests.
COMMANDS = frozenset({0x1010, 0x1011, 0x1023, 0x1024, 0x1025, 0x1026, 0x1F25, 0x1F50, 0x1F51, 0x1F82, 0x1F83})
_ERROR_HISTORY = 0x1003
_COMMAND_NAMES = re.compile(
    r"^(save|store|restore|reboot|restart|reset)(_(?!.*(time|delay|value|level|mode))|$)"
    r"|(^|_)(command|bootloader|factory_reset)$"
)
_NAMES = re.compile(r"control_?word|^target_(position|velocity|speed|torque|force|current|value)$")


def mapped_place(word: int) -> Place:
    """The entry that one word of a PDO's mapping names."""
    return word >> 16 & 0xFFFF, word >> 8 & 0xFF


def is_command(dictionary: Dictionary, entry: Entry) -> bool:
    """Whether writing an entry makes the node do something. A vendor's own commands are known only by name."""
    if entry.index in COMMANDS or entry.index == _ERROR_HISTORY or not entry.readable:
        return True
    names = (entry.name, dictionary.objects[entry.index].name)
    return 0x2000 <= entry.index < 0x6000 and any(_COMMAND_NAMES.search(snake_case(name)) for name in names)


def process_data(dictionary: Dictionary, node_id: int) -> set[Place]:
    """The writable entries that an RPDO maps, the control words, targets and outputs, and unknown mappable ones."""
    profile = (dictionary.number(0x1000, 0, node_id) or 0) & 0xFFFF
    mapped = {
        mapped_place(word)
        for entry in dictionary.entries()
        if entry.index in RPDO_MAPPINGS and entry.subindex
        for word in (entry.default, entry.value)
        if isinstance(word, int)
    }
    return {
        (entry.index, entry.subindex)
        for entry in dictionary.entries()
        if entry.writable
        if (entry.index, entry.subindex) in mapped
        or _acts(entry, dictionary.objects[entry.index].name, profile)
    }


def _of_first_device(index: int) -> int:
    return _PROFILE_AREA.start + (index - _PROFILE_AREA.start) % _LOGICAL_DEVICE


def _is_known_setting(entry: Entry, holder: str, profile: int) -> bool:
    if profile == 402 and entry.index in _PROFILE_AREA:
        is_motor = entry.index in _MOTOR and "motor" in holder.lower()
        return is_motor or _of_first_device(entry.index) in _DRIVE_SETTINGS
    return profile == 401 and entry.index in _INPUT_SETTINGS


def _acts(entry: Entry, holder: str, profile: int) -> bool:
    if entry.index >= 0x2000 and _NAMES.search(snake_case(entry.name)):
        return True
    if _is_known_setting(entry, holder, profile):
        return False
    if entry.mappable or entry.access in ("rww", "rwr") or entry.index in _NETWORK_VARIABLES:
        return True
    if entry.index not in _PROFILE_AREA:
        return False
    index = _of_first_device(entry.index)
    if profile == 404:
        return index in _CONTROLLER
    if profile in (406, 410) and entry.index == index:  # a sensor has settings where others have outputs
        return index in _BY_PROFILE[profile]
    # A drive may have I/O as a further logical device, and many files state no profile.
    return index in _IO or index in _DRIVE or index in _BY_PROFILE.get(profile, ())
