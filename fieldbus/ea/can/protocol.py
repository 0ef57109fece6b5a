"""EA devices on a CAN bus of a plant."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

from fieldbus.ea.can.groups import ea_ids
from fieldbus.ea.catalogue import id_systems
from fieldbus.ea.equipment import check_equipment, read_equipment
from fieldbus.findings import Finding
from fieldbus.links.address import Address, typed
from fieldbus.links.same_device import Endpoint, can_endpoint
from fieldbus.plant.model import Bus, PlantDevice, PlantFile
from fieldbus.plant.protocol import Addressing, Claim, Protocol
from fieldbus.tomlfile import Table

if TYPE_CHECKING:
    from fieldbus.plant.decoders import FrameDecoder
    from fieldbus.plant.scans import CanScan

MAX_NODES = 110

_ID_SYSTEMS = {
    "old": Addressing("old CAN ID system", {"rid": range(32), "node": range(1, 31)}, segment_key="rid"),
    "new": Addressing(
        "new CAN ID system",
        {"base_id": range(0, 0x800, 4), "broadcast_id": range(0x800)},
        optional=("broadcast_id",),
        hexadecimal=True,
    ),
}


class EaCanProtocol(Protocol):
    """EA's two CAN ID systems. It also reads the equipment keys of EA devices on any other link."""

    bus_type = "can"
    addressings = tuple(_ID_SYSTEMS.values())
    shares_addresses = True

    def read_device(self, table: Table) -> dict[str, Any]:
        return super().read_device(table) | read_equipment(table)

    def check_device(self, device: PlantDevice) -> None:
        if device.model is not None:
            check_equipment(device, device.model)

    def needs_no_link(self, device: PlantDevice) -> bool:
        return device.analog is not None

    def addressings_of(self, device: PlantDevice) -> list[Addressing]:
        systems = id_systems(device.model.series_list) if device.model else {}
        return [
            _ID_SYSTEMS[name]
            for name, (first, end) in systems.items()
            if device.firmware is None or first <= device.firmware < end
        ]

    def lacks(self, device: PlantDevice, addressing: Addressing | None) -> str:
        series = device.model.series if device.model else "node"
        if addressing is None:
            return f"the {series} has no CAN ID system with this firmware"
        return f"the {series}{' with this firmware' if 'firmware' in device.source else ''} has no {addressing.name}"

    def address_problem(self, device: PlantDevice) -> tuple[str, str] | None:
        old, new = ([key for key in system.keys if key in device.source] for system in self.addressings)
        if old and new:
            problem = "it has addresses of both CAN ID systems, but can use only one."
            return new[0], f"{problem} Give rid and node, or base_id."
        if device.base_id is not None and device.base_id % 4:
            lower = device.base_id & ~3
            advice = f"Use 0x{lower:03X} or 0x{lower + 4:03X}."
            return "base_id", f"base_id 0x{device.base_id:03X} is not a multiple of 4. {advice}"
        return None

    def describe_address(self, device: PlantDevice) -> str:
        if device.base_id is None:
            return f"RID {device.rid}, node {device.node}"
        return f"base ID 0x{device.base_id:03X}"

    def endpoint(self, address: Address) -> Endpoint:
        """A device is known by the ID that takes its writes, which both ID systems can name."""
        base_id, rid, node = (typed(address.options.get(key)) for key in ("base_id", "rid", "node"))
        write_id = rid * 64 + node * 2 if isinstance(rid, int) and isinstance(node, int) else base_id
        bus = can_endpoint(address)
        bus.selectors.pop("node", None)
        return dataclasses.replace(bus, route=(*bus.route, write_id))

    def claims(self, device: PlantDevice) -> list[Claim]:
        ids = ea_ids(device)
        assert ids
        own_key, shared_key = ("node", "rid") if device.base_id is None else ("base_id", "broadcast_id")
        own = {"set": ids.write, "query": ids.query, "reply": ids.reply}
        if ids.query == ids.reply:
            own = {"set": ids.write, "query and reply": ids.query}
        shared = {"broadcast": ids.broadcast, "broadcast query": ids.broadcast_query}
        return [Claim(can_id, device.name, role, key=own_key) for role, can_id in own.items()] + [
            Claim(can_id, device.name, role, role, shared_key)
            for role, can_id in shared.items()
            if can_id is not None
        ]

    def frame_rates(self, devices: Sequence[PlantDevice], bus: Bus) -> list[tuple[float, int]]:
        """Each poll is one query of the actual values, and its reply."""
        polls = sum(1 / device.poll for device in devices)
        return [(polls, 1), (polls, 7)]

    def check(self, plant: PlantFile) -> Iterator[Finding]:
        for bus in plant.buses.values():
            devices = plant.devices_on(bus)
            if len(devices) > MAX_NODES and any(device.scheme == self.scheme for device in devices):
                message = f"{bus.name} has {len(devices)} devices, and an EA card drives up to {MAX_NODES}."
                yield bus.finding("", f"{message} Split it.", "warning")

    def frame_decoder(self) -> type[FrameDecoder]:
        from fieldbus.ea.can.decoder import EaFrameDecoder

        return EaFrameDecoder

    def can_scan(self) -> type[CanScan]:
        from fieldbus.ea.can.scan import EaCanScan

        return EaCanScan
