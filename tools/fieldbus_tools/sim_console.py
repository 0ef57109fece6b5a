"""The commands of ``fieldbus sim --console``, which change a virtual device while it runs."""

from __future__ import annotations

import shlex
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from fieldbus.errors import InputError
from fieldbus.links.address import typed
from fieldbus.links.reporting import log
from fieldbus.virtual.base import VirtualDevice
from fieldbus.virtual.faults import ALL_KINDS
from fieldbus_tools.values import parse_value

_MOST_FAULTS = 1_000_000
COMMANDS = (
    "load OHMS, alarm NAME, clear, power-cycle, offline, online, write NAME=VALUE..., poke NAME=VALUE..., "
    "panel [local|free] [NAME=VALUE...], or a fault with [COUNT] [FIELD]"
)
FAULTS = ", ".join(ALL_KINDS)


def parse_pairs(texts: Sequence[str]) -> dict[str, str]:
    if bad := [text for text in texts if "=" not in text]:
        raise InputError(f"{bad[0]!r} is not of the form KEY=VALUE.")
    return {key.strip().lower(): value.strip() for key, _, value in (text.partition("=") for text in texts)}


def parse_number(text: str) -> float:
    number = typed(text)
    if type(number) not in (int, float) or number < 0:
        raise InputError(f"{text!r} is not a number of 0 or more.")
    return float(number)


def _values(device: VirtualDevice, texts: list[str]) -> dict[str, Any]:
    return {name: parse_value(device.objects.field(name), text) for name, text in parse_pairs(texts).items()}


def _inject(device: VirtualDevice, kind: str, words: list[str]) -> None:
    count = int(words.pop(0)) if words and words[0].isdecimal() else 1
    if len(words) > 1 or count > _MOST_FAULTS:
        raise InputError(f"type {kind} [COUNT] [FIELD], with a count of at most {_MOST_FAULTS}.")
    device.faults.inject(kind, count, writing=device.objects.field(words[0]).name if words else None)


def act(device: VirtualDevice, words: list[str], say: Callable[[str], None] = log.warning) -> None:
    """Carry out one command on one device."""
    match words:
        case ["load", ohms]:
            device.load = parse_number(ohms)
        case ["alarm", name]:
            device.raise_alarm(int(name) if name.isdecimal() else name)
        case ["clear"]:
            device.clear_alarm()
        case ["power-cycle"]:
            device.power_cycle()
        case ["offline" | "online" as state]:
            device.faults.offline = state == "offline"
        case ["write", *pairs] if pairs:
            device.second_program(**_values(device, pairs))
        case ["poke", *pairs] if pairs:
            device.poke(**_values(device, pairs))
        case ["panel", "local" | "free" as state, *pairs]:
            device.front_panel(local=state == "local", **_values(device, pairs))
        case ["panel", *pairs] if pairs:
            device.front_panel(**_values(device, pairs))
        case ["half_open"]:
            if not device.faults.half_open():
                say(f"No TCP connection to the {device.model.name} is open, so none became half-open.")
        case [fault, *rest] if fault in ALL_KINDS:
            _inject(device, fault, rest)
        case _:
            raise InputError(
                f"type {COMMANDS}, after a device's name if you mean only that one. The faults are {FAULTS}."
            )


def run_line(devices: Mapping[str, VirtualDevice], line: str, say: Callable[[str], None]) -> None:
    """Carry out a line on all devices, or on the one whose name it starts with."""
    words = shlex.split(line)
    if words and words[0] in devices:
        act(devices[words[0]], words[1:], say)
    elif words:
        for device in devices.values():
            act(device, words, say)
