"""Puts the messages of a ``VirtualSender`` on a simulated CAN bus, each at its cycle time."""

from __future__ import annotations

from collections.abc import Iterator

from eds_dbc.dbc import j1939
from eds_dbc.dbc.importer import DbcModel, MessageInfo
from eds_dbc.listening.protocol import SEPARATOR, source_address
from eds_dbc.listening.sender import VirtualSender
from fieldbus.errors import NotSupportedError
from fieldbus.links.address import Address
from fieldbus.links.canbus import EXTENDED
from fieldbus.objects.model import DeviceObject
from fieldbus.sim.canbus import BUS_OPTIONS, can_bus
from fieldbus.sim.simulation import Simulation
from fieldbus.virtual.base import VirtualDevice

#: Seconds between two frames of a message that has no cycle time. It is also sent when one of its values changes.
DEFAULT_CYCLE_TIME = 1.0
_CHANGE_TICK = 0.02
_FD_LENGTHS = (*range(9), 12, 16, 20, 24, 32, 48, 64)
_BAM, _PACKET_BYTES = 0x20, 7


def frames_of(info: MessageInfo, data: bytes, source: int | None) -> Iterator[tuple[int, bytes]]:
    """The frames that carry a message. A long J1939 message is broadcast in packets (BAM)."""
    number = info.number & ~0xFF | source if info.message.is_j1939 and source is not None else info.number
    if not info.message.is_j1939 or len(data) <= (_FD_LENGTHS[-1] if info.message.is_fd else 8):
        length = next((length for length in _FD_LENGTHS if length >= len(data)), _FD_LENGTHS[-1])
        yield number, data[:length].ljust(length, b"\0")
        return
    data = data[: j1939.MAX_MESSAGE_BYTES]
    packets = [data[start : start + _PACKET_BYTES] for start in range(0, len(data), _PACKET_BYTES)]
    to_everyone = EXTENDED | 7 << 26 | j1939.EVERYONE << 8 | j1939.source_of(number)
    size, pgn = len(data).to_bytes(2, "little"), j1939.pgn_of(number).to_bytes(3, "little")
    yield to_everyone | j1939.CONNECTION_PGN << 8, bytes([_BAM, *size, len(packets), 0xFF, *pgn])
    for count, packet in enumerate(packets, 1):
        yield to_everyone | j1939.DATA_PGN << 8, bytes([count]) + packet.ljust(_PACKET_BYTES, b"\xff")


def serve(simulation: Simulation, device: VirtualDevice, address: Address) -> Address:
    """Send the messages of a device from a DBC. J1939 messages come from ``source_address``, if it is given."""
    address.only("dbc", "source_address", *BUS_OPTIONS)
    model = device.model
    if not (isinstance(device, VirtualSender) and isinstance(model, DbcModel)):
        raise NotSupportedError(f"the {model.series} is not described by a DBC.")
    source, bus = source_address(address), can_bus(simulation, address)

    def send(item: DeviceObject) -> None:
        info, data = model.messages[item.number], device.next_frame(item)
        if data is None or device.faults.offline or (fault := device.faults.draw()) == "drop":
            return
        for number, part in frames_of(info, data[: info.message.length - (fault == "corrupt")], source):
            bus.send(number, part)

    def send_cyclically(item: DeviceObject, due: float) -> None:
        cycle_time = model.messages[item.number].cycle_time or DEFAULT_CYCLE_TIME
        due = max(due + cycle_time, simulation.loop.time())
        simulation.loop.call_at(due, send_cyclically, item, due)
        send(item)

    def start() -> None:
        for item in device.objects:
            send_cyclically(item, simulation.loop.time())

    def send_changes() -> None:
        for number in [*device.changed]:
            if not model.messages[number].cycle_time and (item := device.objects.at(number)):
                send(item)

    simulation.attach(device, bus.port)
    simulation.call(start)
    if not all(info.cycle_time for info in model.messages.values()):
        simulation.every(_CHANGE_TICK, send_changes)
    paths = dict.fromkeys(str(info.path.resolve()) for info in model.messages.values())
    own = {"dbc": SEPARATOR.join(paths)} | ({} if source is None else {"source_address": source})
    return Address(address.scheme, bus.target, bus.options | own)
