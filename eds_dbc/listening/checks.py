"""What ``check`` says about the devices of one bus that have a DBC. The core compares their 11-bit IDs."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

from eds_dbc.dbc.importer import DbcModel, MessageInfo, import_dbcs
from eds_dbc.dbc.j1939 import pgn_of
from fieldbus.errors import InputError
from fieldbus.findings import Finding
from fieldbus.plant.model import Bus, PlantDevice

_CLASSIC_BYTES = 8
_PACKET_BYTES = 7
#: A 29-bit ID makes a frame about as much longer as this many data bytes do.
_EXTENDED_BYTES = 3


def frame_rates(model: DbcModel) -> Iterator[tuple[float, int]]:
    """The cyclic frames, as (frames a second, data bytes). A CAN FD frame counts as a full classic one."""
    for info in model.messages.values():
        if info.cycle_time:
            message = info.message
            is_split = message.is_j1939 and not message.is_fd and message.length > _CLASSIC_BYTES
            frames = 1 + math.ceil(message.length / _PACKET_BYTES) if is_split else 1
            yield (
                frames / info.cycle_time,
                min(message.length, _CLASSIC_BYTES) + _EXTENDED_BYTES * message.extended,
            )


def check_bus(bus: Bus, devices: Sequence[tuple[PlantDevice, DbcModel]]) -> Iterator[Finding]:
    """The findings on these devices, each with its model."""
    owners: dict[object, tuple[str, MessageInfo]] = {}
    for path in bus.dbcs:
        try:
            messages = import_dbcs([path]).messages.values()
        except InputError:  # the check of the bus's claims reports it
            continue
        owners |= {_identity(info, None): (path.name, info) for info in messages}
    of_bus = {name for name, _ in owners.values()}
    for device, model in devices:
        yield from _check_device(bus, device, model)
        findings = {}
        for info in model.messages.values():
            owner, other = owners.setdefault(_identity(info, device.source_address), (device.name, info))
            if owner == device.name or owner in findings:
                continue
            uses = f"{device.name} uses CAN ID 0x{info.message.can_id:03X} for its message {info.name}"
            advice = "Give it a file that holds only its own messages"
            advice += ", or a source_address" if info.message.is_j1939 else ""
            if other.path.resolve() != info.path.resolve():
                if info.message.extended:
                    message = f"{uses}, which is also {owner}'s message {other.name}. {advice}."
                    findings[owner] = device.finding("dbc", message)
            elif owner not in of_bus:
                message = f"{uses}, as does {owner}, so both show the same values. {advice}."
                findings[owner] = device.finding("dbc", message, "warning")
        yield from findings.values()


def _identity(info: MessageInfo, source: int | None) -> object:
    """What two messages must not have in common. In J1939, that is all of the ID but its priority."""
    if not info.message.is_j1939:
        return info.number
    can_id = info.message.can_id
    return pgn_of(can_id), can_id >> 8 & 0xFF, can_id & 0xFF if source is None else source


def _check_device(bus: Bus, device: PlantDevice, model: DbcModel) -> Iterator[Finding]:
    name, messages = device.name, model.messages.values()
    for info in model.left_out:
        first = model.messages[info.number]
        yield device.finding(
            "dbc",
            f"{name}: {info.name} in {info.path.name} has the CAN ID of {first.name} in {first.path.name}, "
            "so it is left out. Remove one of them.",
        )
    if not model.series_list.objects:
        yield device.finding("dbc", f"{name}: {model.name} has no signal. Name another file.")
    if device.source_address is not None and not any(info.message.is_j1939 for info in messages):
        message = (
            f"{name}: {model.name} marks no message as J1939, so source_address has no effect. Remove it."
        )
        yield device.finding("source_address", message, "warning")
    fd = next((info for info in messages if info.message.is_fd), None)
    is_real = bus.options.get("interface") not in (None, "virtual", "socketcand")
    if fd and is_real and not (bus.options.get("fd") or "timing" in bus.options):
        message = (
            f"{name}: {fd.name} is a CAN FD message, which {bus.name} does not receive. Give it fd = true."
        )
        yield device.finding("dbc", message, "warning")
