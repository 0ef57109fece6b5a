"""The plant that the soak serves."""

from __future__ import annotations

from collections.abc import Collection

TIMEOUT = 0.15
#: The delay of a simulated IF-PB1.
CYCLE = 0.05
WATCHDOG = 0.5
TX_QUEUE = 10
CROWDED_BUS, CROWDED_BITRATE = "crowded", 100_000

_CROWD = 30
_CAN = 'type = "can", bitrate = 500000'
_PROFIBUS = f'type = "profibus", baudrate = 187500, cycle = {CYCLE}'
_PSI, _PS, _EL, _VE3 = (
    f'model = "{name}"' for name in ("PSI 9080-100", "PS 8065-10", "EL 9080-200", "VE3PUID 30.125")
)
# For each link: a device's keys, and those of its bus.
_LINKS = {
    "serial": (f'{_PSI}, url = "ea+serial://COM{{n}}"', ""),
    "tcp": (f'{_PS}, url = "ea+tcp://127.0.0.1:{{n}}"', ""),
    "can_old": (f"{_PSI}, rid = 3, node = 15", _CAN),
    "can_new": (f"{_EL}, base_id = 0x680", _CAN),
    "canopen": (f"{_VE3}, node_id = 1", _CAN),
    "ascii": (f'{_VE3}, url = "ve3+serial://COM10{{n}}"', ""),
    "vxi11": ('model = "EL 3160-060", url = "scpi+visa://TCPIP::127.0.0.1,{n}::INSTR"', ""),
    "gpib": (f'{_PSI}, url = "scpi+visa://GPIB0::{{n}}::INSTR"', ""),
    "dp": (f"{_PSI}, address = 5", _PROFIBUS),
    "s7": (f"{_PS}, address = 6", f'{_PROFIBUS}, plc = "s7://127.0.0.1"'),
}
LINKS = (*_LINKS, CROWDED_BUS)
#: An operation on these takes a third of the processor time that it takes on the others, or less.
CHEAP_LINKS = ("serial", "tcp", "ascii")
CYCLIC_LINKS = ("dp", "s7")


def plant_text(links: Collection[str], copies: int) -> str:
    """A plant file with ``copies`` devices on each cheap link and one on the others, named as in ``tcp-2``."""
    lines = []
    common = f"timeout = {TIMEOUT}, gap = 0, writable = true, watchdog = {WATCHDOG}"
    for link in (link for link in _LINKS if link in links):
        keys, bus = _LINKS[link]
        for n in range(1, copies + 1 if link in CHEAP_LINKS else 2):
            name, on_bus = f"{link}-{n}", f', bus = "{link}-{n}"' if bus else ""
            lines += [f"bus.{name} = {{ {bus} }}"] if bus else []
            lines += [f"device.{name} = {{ {keys.format(n=n)}{on_bus}, {common} }}"]
    if CROWDED_BUS in links:
        lines += [f'bus.{CROWDED_BUS} = {{ type = "can", bitrate = {CROWDED_BITRATE} }}']
        lines += [
            f'device.{CROWDED_BUS}-{n} = {{ {_PSI}, bus = "{CROWDED_BUS}", rid = 3, node = {n} }}'
            for n in range(1, _CROWD + 1)
        ]
    return "\n".join(lines)


def link_of(name: str) -> str:
    return name.rpartition("-")[0]
