"""CANopen nodes on a CAN bus of a plant."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

from fieldbus.objects.model import ObjectList
from fieldbus.plant.model import DEFAULT_POLL, Bus, PlantDevice, PlantFile, file_key
from fieldbus.plant.protocol import Addressing, Claim, Protocol
from fieldbus.tomlfile import Table

if TYPE_CHECKING:
    from fieldbus.objects.catalogue import Model
    from fieldbus.plant.decoders import FrameDecoder
    from fieldbus.plant.scans import CanScan
    from fieldbus.virtual.base import Clock, VirtualDevice

# CiA 301's predefined connection set. The codec has these numbers too, but it is too large to load for them.
_NETWORK_IDS = {"NMT": 0x000, "SYNC": 0x080}
_NODE_BASES = {"EMCY": 0x080, "SDO reply": 0x580, "SDO request": 0x600, "heartbeat": 0x700}


class CanopenProtocol(Protocol):
    """The scheme ``canopen``, with the keys ``node_id`` and ``eds``, and ``sync_period`` for the bus."""

    bus_type = "can"
    addressings = (Addressing("CANopen", {"node_id": range(1, 128)}),)
    description_key = "eds"
    shares_addresses = True

    def read_device(self, table: Table) -> dict[str, Any]:
        return super().read_device(table) | {"eds": file_key(table, "eds")}

    def read_bus(self, name: str, table: Table) -> dict[str, Any]:
        return {"sync_period": table.positive("sync_period") or DEFAULT_POLL}

    def addressings_of(self, device: PlantDevice) -> Sequence[Addressing]:
        is_node = device.model.series_list.protocol == "canopen" if device.model else device.eds
        return self.addressings if is_node else ()

    def link_options(self, device: PlantDevice, bus: Bus) -> dict[str, Any]:
        return super().link_options(device, bus) | ({"eds": str(device.eds)} if device.eds else {})

    def describe_address(self, device: PlantDevice) -> str:
        return f"CANopen node {device.node_id}"

    def claims(self, device: PlantDevice) -> list[Claim]:
        """For a node with an ``eds``, these are the IDs that CiA 301 fixes. ``file_claims`` adds the others."""
        name, node_id = device.name, device.node_id
        emergency, *services = (Claim(base + node_id, name, role) for role, base in _NODE_BASES.items())
        return [
            *(Claim(can_id, name, role, role, standard="CANopen") for role, can_id in _NETWORK_IDS.items()),
            emergency,
            *(_pdo_claims(name, device.model.series_list, node_id) if device.model else ()),
            *services,
        ]

    def file_claims(self, plant: PlantFile, bus: Bus) -> Iterator[Claim]:
        for device in plant.devices_on(bus):
            if device.eds is not None and device.node_id is not None:
                yield from _eds_claims(device)

    def frame_rates(self, devices: Sequence[PlantDevice], bus: Bus) -> list[tuple[float, int]]:
        """Each SYNC, which has no data, is followed by every TPDO."""
        lengths = [0, *(length for device in devices for length in _tpdo_lengths(device))]
        return [(1 / bus.sync_period, length) for length in lengths]

    def device_checks(self) -> dict[str, Callable[..., Any]]:
        return {"dictionary": _check_dictionary}

    def virtual_device(self, model: Model, clock: Clock, serial_number: int) -> VirtualDevice | None:
        from canopen_node.sim.virtual import VirtualNode
        from eds_dbc.dictionary.importer import ImportedModel

        return VirtualNode(model, clock, serial_number) if isinstance(model, ImportedModel) else None

    def frame_decoder(self) -> type[FrameDecoder]:
        from canopen_node.frames import CanopenFrameDecoder

        return CanopenFrameDecoder

    def can_scan(self) -> type[CanScan]:
        from canopen_node.scan import CanopenScan

        return CanopenScan


def _check_dictionary(device: Any) -> tuple[str, ...]:
    from canopen_node.host.comparison import compare_with_eds

    comparison = compare_with_eds(device)
    if differences := comparison.differences:
        text = f"{len(differences)} of {comparison.checked} entries differ from its EDS"
        return "fail", text, *map(str, differences)
    return "pass", f"all {comparison.checked} readable entries agree with its EDS"


def _eds_claims(device: PlantDevice) -> Iterator[Claim]:
    from eds_dbc.dictionary.from_objects import dictionary_of
    from eds_dbc.dictionary.importer import node_model
    from eds_dbc.dictionary.pdo import emergency_id, pdos

    dictionary, node_id = dictionary_of(node_model(device)), device.node_id
    for pdo in pdos(dictionary, node_id):
        if pdo.enabled and pdo.slots and not pdo.extended:
            yield Claim(pdo.can_id, device.name, pdo.name)
    if (emcy := emergency_id(dictionary.number(0x1014, 0, node_id), node_id)) is not None:
        yield Claim(emcy, device.name, "EMCY")


def _pdo_claims(name: str, objects: ObjectList, node_id: int) -> Iterator[Claim]:
    for kind, first in (("RPDO", 0x1400), ("TPDO", 0x1800)):
        for number in range(512):
            if (entry := objects.at(first + number, 1)) is None:
                break
            cob_id = entry.fields[0].factory_value(node_id)
            if isinstance(cob_id, int) and not cob_id >> 31:
                yield Claim(cob_id & 0x7FF, name, f"{kind}{number + 1}")


def _tpdo_lengths(device: PlantDevice) -> list[int]:
    if device.model is None:
        return [8] * 4
    bits: Counter[int] = Counter()
    for item in device.model.series_list:
        mapping = item.fields[0].default
        if 0x1A00 <= item.number < 0x1C00 and item.subindex and isinstance(mapping, int):
            bits[item.number] += mapping & 0xFF
    return [count // 8 for count in bits.values()]
