"""The Python calls behind ``fieldbus explain can`` and ``fieldbus explain serial``."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from eds_dbc.dbc.decoder import DbcDecoder, MessageEvent
from fieldbus import load_plant
from fieldbus.errors import InputError
from fieldbus.events import Event
from fieldbus.files import StrPath
from fieldbus.objects.catalogue import Model
from fieldbus.objects.model import ObjectList
from fieldbus.plant.model import Bus, PlantFile
from fieldbus.plant.protocol import protocols
from fieldbus_tools.models import object_lists
from fieldbus_tools.traces.dbc_choice import DbcChoice, choose_dbcs
from fieldbus_tools.traffic import CanTraffic, line_decoders
from fieldbus_tools.values import parse_bytes

_ID = re.compile(r"(?:^|\s)(?:0[xX])?([0-9A-Fa-f]+)\s*#")


class TypedFrame(NamedTuple):
    """A frame as the user has written it. One that ``is_classic`` may be from a device of the plant."""

    can_id: int
    extended: bool
    data: bytes
    is_classic: bool


def parse_frames(text: str, *, any_kind: bool) -> list[TypedFrame]:
    """Frames in the notation of candump. Without ``any_kind``, only classic ones with 11-bit IDs pass."""
    head, *pieces = _ID.split(text)
    if head.strip() or not pieces:
        raise InputError(f"{text[:60]!r} is not a CAN frame. Write it as ID#DATA, such as 20B#47.")
    frames = []
    for digits, rest in zip(pieces[::2], pieces[1::2], strict=True):
        is_fd, shown = rest.startswith("#"), f"{digits[:20]}#{rest.strip()[:40]}"
        rest = rest[2:] if is_fd else rest  # one digit of flags follows the second mark
        data = parse_bytes([rest.replace(".", " ")]) if rest.strip() else b""
        can_id = int(digits, 16)
        extended = can_id > 0x7FF or len(digits) > 4
        frames.append(TypedFrame(can_id, extended, data, not (extended or is_fd) and len(data) <= 8))
        if not (any_kind or frames[-1].is_classic):
            raise InputError(
                f"{shown}: these devices use 11-bit IDs and up to 8 data bytes. For others, give a DBC with --dbc."
            )
        if can_id > 0x1FFFFFFF or len(data) > 64:
            raise InputError(f"{shown}: a CAN frame has an ID of up to 29 bits, and up to 64 data bytes.")
    return frames


class _BusDecoders:
    def __init__(self, plant: PlantFile | None, bus: Bus | None, dbcs: DbcChoice | None):
        self.traffic = CanTraffic(plant, bus) if plant and bus else None
        self.dbc = DbcDecoder(dbcs.on(bus) if dbcs else [])

    def has_device(self, frame: TypedFrame) -> bool:
        return bool(self.traffic and frame.is_classic and frame.can_id in self.traffic.ids)

    def decode(self, frame: TypedFrame) -> list[Event]:
        if self.traffic and self.has_device(frame):
            return self.traffic.decode(frame.can_id, frame.data)
        return [*(self.dbc.decode(0.0, frame.can_id, frame.extended, frame.data) or ())]


def explain_can(
    frames: str | Iterable[str],
    plant: PlantFile | StrPath | None = None,
    *,
    dbc: StrPath | Iterable[StrPath] = (),
    bus: str | None = None,
) -> list[Event]:
    """Say what some CAN frames mean.

    Args:
        frames: Frames in their order, each as ``ID#DATA`` in hex. An ID of more than four digits has 29 bits,
            and ``ID##0DATA`` is a CAN FD frame.
        plant: The plant or its file. It may be left out if there is a DBC.
        dbc: DBC files to decode with, beside those of the plant.
        bus: The plant's bus, where several use an ID.

    Returns:
        The events, with their values. Those of a DBC also have ``texts``, which holds the names from value tables.

    Raises:
        InputError: A file or a frame is wrong, an ID is unknown, or a J1939 message lacks a packet.
    """
    plant = plant if plant is None or isinstance(plant, PlantFile) else load_plant(plant)
    dbcs, path = choose_dbcs(plant, dbc), plant.path if plant else None
    typed = parse_frames(frames if isinstance(frames, str) else " ".join(frames), any_kind=dbcs is not None)
    lines = [each for each in plant.buses.values() if each.type == "can"] if plant else []
    if bus is not None and bus not in (names := [each.name for each in lines]):
        raise InputError(f"there is no CAN bus {bus!r}. The plant has: {', '.join(names) or 'none'}.", path)
    buses = {each.name: _BusDecoders(plant, each, dbcs) for each in lines if bus in (None, each.name)}
    buses = buses or {"": _BusDecoders(None, None, dbcs)}
    events = [event for frame in typed for event in _user_of(frame, buses, bool(dbcs), path).decode(frame)]
    if not events and any(each.dbc.transport.joined for each in buses.values()):
        raise InputError("these packets form a J1939 message whose PGN is in no DBC.")
    if not events and dbcs and any(frame.extended for frame in typed):
        raise InputError(
            "these are packets of a J1939 message. Give its announcement and all its packets, in order."
        )
    return events


def _user_of(
    frame: TypedFrame, buses: dict[str, _BusDecoders], has_dbc: bool, path: StrPath | None
) -> _BusDecoders:
    """The one bus on which the frame means something. Buses that find the same message of a DBC count as one."""
    users = [name for name, each in buses.items() if each.has_device(frame)]
    if not users:
        knowing = [name for name in reversed(buses) if buses[name].dbc.knows(frame.can_id, frame.extended)]
        users = list({buses[name].dbc.find(frame.can_id, frame.extended): name for name in knowing}.values())
    if len(users) != 1:
        nobody = "belongs to no device" + " and is in no DBC" * has_dbc if path else "is in no DBC"
        why = f"is used on {' and '.join(users)}: choose with --bus" if users else nobody
        raise InputError(f"CAN ID 0x{frame.can_id:0{8 if frame.extended else 3}X} {why}.", path)
    return buses[users[0]]


def lists_for(events: Iterable[Event], plant: PlantFile) -> dict[str, ObjectList]:
    """The object lists that give the units of these events, by device. The event of a DBC has its own units."""
    names = {event.device for event in events if not isinstance(event, MessageEvent)}
    return object_lists(entry for name, entry in plant.devices.items() if name in names)


def explain_frames_of(model: Model, words: Sequence[str], say: Callable[[str], None]) -> list[Event]:
    """CAN frames without a plant. The device is taken to be where the first frame's ID puts it."""
    frames = [(frame.can_id, frame.data) for frame in parse_frames(" ".join(words), any_kind=False)]
    for protocol in protocols():
        if (kind := protocol.frame_decoder()) and (events := kind.explain(frames, model, say)) is not None:
            if not events:
                raise InputError(f"CAN ID 0x{frames[0][0]:03X} does not belong to the {model.name}.")
            return list(events)
    raise InputError(
        f"the frames of the {model.name} cannot be decoded without a plant file. Give one with -p."
    )


def explain_serial(words: Sequence[str], model: Model | None, say: Callable[[str], None]) -> list[Event]:
    """The telegrams in some hex bytes, by the protocol that most of the bytes fit."""
    data = parse_bytes(words)
    kinds = [kind for kind in line_decoders() if kind.bus_type is None]
    return list(max(kinds, key=lambda kind: kind.fitting_bytes(data)).explain(data, model, say))
