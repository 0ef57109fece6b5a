"""Checks of a CAN bus as a whole: colliding IDs, and load."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Iterator

from fieldbus.findings import Finding
from fieldbus.plant.can_ids import Claim, claims_of
from fieldbus.plant.model import Bus, Plant, PlantDevice

MAX_EA_NODES = 110
LOAD_WARNING = 0.7

_FIRST_RESERVED_ID = 0x7F0
_CHOICES = {
    "rid": range(32),
    "node": range(1, 31),
    "base_id": range(0, _FIRST_RESERVED_ID, 4),
    "broadcast_id": range(_FIRST_RESERVED_ID),
    "node_id": range(1, 128),
}
_MAX_COLLISIONS = 200

_Users = dict[int, list[Claim]]


def check_can_ids(plant: Plant, bus: Bus, foreign: Iterable[Claim] = ()) -> Iterator[Finding]:
    """One finding for each device that meets another's ID. ``foreign`` adds IDs from EDS and DBC files."""
    if bus.type != "can":
        return
    # A CANopen node cannot move NMT or SYNC, so where it meets an EA device, that one has to give way.
    devices = sorted(plant.devices_on(bus), key=lambda device: device.node_id is None)
    claims: dict[str, list[Claim]] = {device.name: claims_of(device) for device in devices}
    earlier: _Users = {}
    for claim in foreign:
        if claim.owner not in claims:
            _enter(earlier, [claim])
        elif claim not in claims[claim.owner]:
            claims[claim.owner].append(claim)
    everyone = {can_id: list(users) for can_id, users in earlier.items()}
    _enter(everyone, (claim for own in claims.values() for claim in own))
    count = 0
    for device in devices:
        own = claims[device.name]
        if collision := _first_collision(own, earlier):
            yield _collision_finding(device, *collision, everyone)
            if (count := count + 1) == _MAX_COLLISIONS:
                yield bus.finding("", f"{bus.name}: stopped after {count} collisions.")
                return
        elif reserved := [claim for claim in own if claim.can_id >= _FIRST_RESERVED_ID]:
            message = (
                f"{device.name} uses CAN ID 0x{reserved[0].can_id:03X}. CAN 2.0A stops at 0x7EF: go lower."
            )
            yield device.finding(_key_of(device, reserved[0]), message, "warning")
        _enter(earlier, own)


def _enter(users: _Users, claims: Iterable[Claim]) -> None:
    for claim in claims:
        known = users.setdefault(claim.can_id, [])
        # Two of a kind are enough to show that somebody else has the ID.
        if sum(other.shared == claim.shared for other in known) < 2:
            known.append(claim)


def _first_collision(
    own: list[Claim], users: _Users, moving: str | None = None
) -> tuple[Claim, Claim] | None:
    for position, claim in enumerate(own):
        others = [other for other in users.get(claim.can_id, ()) if other.owner != moving]
        for other in others + [other for other in own[:position] if other.can_id == claim.can_id]:
            if claim.shared is None or claim.shared != other.shared:
                return claim, other
    return None


def _key_of(device: PlantDevice, claim: Claim) -> str:
    if device.node_id is not None:
        return "node_id"
    if device.base_id is not None:
        return "broadcast_id" if claim.shared else "base_id"
    return "rid" if claim.shared else "node"


def _collision_finding(device: PlantDevice, claim: Claim, other: Claim, everyone: _Users) -> Finding:
    key = _key_of(device, claim)
    if device.rid is not None:  # no other node helps where the segment's broadcast IDs collide too
        shared = [claim for claim in claims_of(device) if claim.shared]
        if collision := _first_collision(shared, everyone, device.name):
            (claim, other), key = collision, "rid"
    role = f"{other.role} ID" if other.role.islower() else other.role
    whose = f"CANopen's {role}" if other.shared in ("NMT", "SYNC") else f"{other.owner}'s {role}"
    way_out = _way_out(device, key, everyone) or (key == "node" and _way_out(device, "rid", everyone))
    way_out = way_out or "No other address is free: move it to another bus."
    return device.finding(key, f"{device.name} uses CAN ID 0x{claim.can_id:03X}, which is {whose}. {way_out}")


def _way_out(device: PlantDevice, key: str, everyone: _Users) -> str:
    present = getattr(device, key)
    for choice in sorted(_CHOICES[key], key=lambda choice: choice <= present):
        moved = claims_of(dataclasses.replace(device, **{key: choice}))  # type: ignore[arg-type]
        if key in ("base_id", "broadcast_id"):
            staying = [claim.can_id for claim in moved if _key_of(device, claim) != key]
            moved = [claim for claim in moved if _key_of(device, claim) == key]
            if any(claim.can_id in staying for claim in moved):
                continue
        if choice != present and not _first_collision(moved, everyone, device.name):
            return f"The next free {key} is {f'0x{choice:03X}' if key in ('base_id', 'broadcast_id') else choice}."
    return ""


def frame_bits(length: int) -> int:
    """The most bits that an 11-bit frame takes, with stuffing and the gap after it."""
    return 47 + 8 * length + (33 + 8 * length) // 4


def bus_load(plant: Plant, bus: Bus) -> float:
    """Bits a second, with one query of actual values a poll, and every TPDO on every SYNC."""
    devices = plant.devices_on(bus)
    nodes = [device for device in devices if device.node_id is not None]
    polled = sum(1 / device.poll for device in devices if device.scheme == "ea+can")
    synchronous = sum(frame_bits(length) for node in nodes for length in _tpdo_lengths(node))
    return (
        polled * (frame_bits(1) + frame_bits(7))
        + (synchronous + bool(nodes) * frame_bits(0)) / bus.sync_period
    )


def _tpdo_lengths(device: PlantDevice) -> list[int]:
    if device.model is None:
        return [8] * 4
    bits: dict[int, int] = {}
    for item in device.model.series_list:
        mapping = item.fields[0].default
        if 0x1A00 <= item.number < 0x1C00 and item.subindex and isinstance(mapping, int):
            bits[item.number] = bits.get(item.number, 0) + (mapping & 0xFF)
    return [count // 8 for count in bits.values()]


def check_can_load(plant: Plant, bus: Bus) -> Iterator[Finding]:
    """The estimate of a bus's load, as a warning where it is high."""
    if bus.type != "can" or not (devices := plant.devices_on(bus)):
        return
    if len(devices) > MAX_EA_NODES and any(device.scheme == "ea+can" for device in devices):
        message = (
            f"{bus.name} has {len(devices)} devices, and an EA card drives up to {MAX_EA_NODES}. Split it."
        )
        yield bus.finding("", message, "warning")
    if bus.bitrate:
        load = bus_load(plant, bus) / bus.bitrate
        message = f"{bus.name}: estimated bus load {load * 100:.1f} % of {bus.bitrate / 1000:g} kbit/s."
        if load > LOAD_WARNING:
            yield bus.finding("bitrate", f"{message} Raise bitrate, poll or sync_period.", "warning")
        else:
            yield bus.finding("bitrate", message, "info")
