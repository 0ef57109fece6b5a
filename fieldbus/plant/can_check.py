"""Checks of a CAN bus as a whole: colliding IDs, and load."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

from fieldbus.findings import Finding
from fieldbus.plant.model import Bus, PlantDevice, PlantFile
from fieldbus.plant.protocol import Addressing, Claim, protocol_of, protocols

LOAD_WARNING = 0.7

FIRST_RESERVED_ID = 0x7F0
_MAX_COLLISIONS = 200

_Users = dict[int, list[Claim]]


def claims_of(device: PlantDevice) -> list[Claim]:
    """The CAN IDs that follow from the address of a device on a CAN bus."""
    return protocol_of(device.scheme).claims(device) if device.scheme and device.url is None else []


def file_claims(plant: PlantFile, bus: Bus) -> list[Claim]:
    """The CAN IDs on a bus that stand in other files. A file that cannot be read raises ``InputError``."""
    own = (protocol for protocol in protocols() if protocol.bus_type == bus.type)
    return [claim for protocol in own for claim in protocol.file_claims(plant, bus)]


def check_can_ids(plant: PlantFile, bus: Bus, foreign: Iterable[Claim] = ()) -> Iterator[Finding]:
    """One finding for each device that uses another's ID. ``foreign`` adds IDs from EDS and DBC files."""
    if bus.type != "can":
        return
    claims = {device.name: claims_of(device) for device in plant.devices_on(bus)}
    # A device with IDs that a standard or its file fixes comes first, since the other device has to move.
    devices = sorted(
        plant.devices_on(bus),
        key=lambda each: (_has_address(each), not any(c.standard for c in claims[each.name])),
    )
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
                yield bus.finding("", f"{bus.name}: the check stopped after {count} collisions.")
                return
        elif _has_address(device) and (reserved := [c for c in own if c.can_id >= FIRST_RESERVED_ID]):
            message = (
                f"{device.name} uses CAN ID 0x{reserved[0].can_id:03X}. The highest ID in CAN 2.0A is "
                "0x7EF. Choose a lower address."
            )
            yield device.finding(_key_of(device, reserved[0]), message, "warning")
        _enter(earlier, own)


def _enter(users: _Users, claims: Iterable[Claim]) -> None:
    for claim in claims:
        known = users.setdefault(claim.can_id, [])
        # Two claims of one kind are enough to show that another device has the ID.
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


def _has_address(device: PlantDevice) -> bool:
    return bool(protocol_of(device.scheme or "").addressings)


def _addressing_of(device: PlantDevice) -> Addressing:
    addressings = protocol_of(device.scheme or "").addressings
    return next(each for each in addressings if device.keys[each.required[0]] is not None)


def _key_of(device: PlantDevice, claim: Claim) -> str:
    return claim.key or _addressing_of(device).required[0]


def _collision_finding(device: PlantDevice, claim: Claim, other: Claim, everyone: _Users) -> Finding:
    if not _has_address(device):
        uses = f"{device.name} uses CAN ID 0x{claim.can_id:03X} for its {claim.role}"
        remedy = "Give it a file that holds only its own messages, or move it to another bus."
        return device.finding(claim.key, f"{uses}, which is also {other.owner}'s {other.role}. {remedy}")
    key, segment_key = _key_of(device, claim), _addressing_of(device).segment_key
    if segment_key:  # no other address in the segment helps where the segment's shared IDs collide too
        shared = [claim for claim in claims_of(device) if claim.shared]
        if collision := _first_collision(shared, everyone, device.name):
            (claim, other), key = collision, segment_key
    role = f"{other.role} ID" if other.role.islower() else other.role
    advice = _next_free(device, key, everyone) or (segment_key and _next_free(device, segment_key, everyone))
    advice = advice or "No other address is free: move it to another bus."
    owner = other.standard or other.owner
    return device.finding(
        key, f"{device.name} uses CAN ID 0x{claim.can_id:03X}, which is {owner}'s {role}. {advice}"
    )


def _next_free(device: PlantDevice, key: str, everyone: _Users) -> str:
    present, addressing = device.keys[key], _addressing_of(device)
    for choice in sorted(addressing.keys[key], key=lambda choice: choice <= present):
        claims = claims_of(device.with_keys(**{key: choice}))
        moved = [claim for claim in claims if key in (_key_of(device, claim), addressing.segment_key)]
        staying = {claim.can_id for claim in claims if claim not in moved}
        if choice == present or any(c.can_id in staying or c.can_id >= FIRST_RESERVED_ID for c in moved):
            continue
        if not _first_collision(moved, everyone, device.name):
            return f"The next free {key} is {f'0x{choice:03X}' if addressing.hexadecimal else choice}."
    return ""


def frame_bits(length: int) -> int:
    """The most bits that an 11-bit frame takes, with stuffing and the gap after it."""
    return 47 + 8 * length + (33 + 8 * length) // 4


def bus_load(plant: PlantFile, bus: Bus) -> float:
    """Bits a second, from the regular frames of each protocol."""
    devices = plant.devices_on(bus)
    return sum(
        rate * frame_bits(length)
        for protocol in protocols()
        if (own := [device for device in devices if device.scheme == protocol.scheme])
        for rate, length in protocol.frame_rates(own, bus)
    )


def check_can_load(plant: PlantFile, bus: Bus) -> Iterator[Finding]:
    """The estimate of a bus's load, as a warning where it is high."""
    if bus.type == "can" and bus.bitrate and plant.devices_on(bus):
        load = bus_load(plant, bus) / bus.bitrate
        message = f"{bus.name}: estimated bus load {load * 100:.1f} % of {bus.bitrate / 1000:g} kbit/s."
        if load > LOAD_WARNING:
            message += " Raise bitrate, or choose a longer time for poll or sync_period."
        yield bus.finding("bitrate", message, "warning" if load > LOAD_WARNING else "info")
