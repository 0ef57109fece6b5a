"""The devices that share a broadcast ID, and what a frame on it means for all of them."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

from fieldbus.ea.can.codec import CanIds
from fieldbus.objects.catalogue import Model
from fieldbus.objects.field import Nominal
from fieldbus.objects.model import DeviceObject, ObjectList
from fieldbus.plant.model import Bus, PlantDevice, PlantFile


def ea_ids(device: PlantDevice) -> CanIds | None:
    """The IDs of an EA device on CAN, or None for any other device."""
    if device.rid is not None and device.node is not None:
        return CanIds.old(device.rid, device.node)
    return None if device.base_id is None else CanIds.new(device.base_id, device.broadcast_id)


def broadcast_groups(plant: PlantFile, bus: Bus) -> dict[int, list[PlantDevice]]:
    """Each ID for broadcast writes on a bus, with the devices that obey it."""
    groups: dict[int, list[PlantDevice]] = {}
    for device in plant.devices_on(bus):
        if (ids := ea_ids(device)) and ids.broadcast is not None:
            groups.setdefault(ids.broadcast, []).append(device)
    return groups


def common_objects(models: Sequence[Model]) -> ObjectList:
    """The objects and fields that mean the same to all these models, in percent where ratings differ."""
    first, *others = distinct = list(dict.fromkeys(models))
    ratings = {
        name: value
        for name, value in first.nominal.known().items()
        if all(getattr(model.nominal, name) == value for model in others)
    }
    lists = [objects.scaled(Nominal(**ratings)) for objects in dict.fromkeys(m.series_list for m in distinct)]
    if len(lists) == 1:
        return lists[0]
    shared: list[DeviceObject] = []
    names: set[str] = set()  # two series may keep one name in different objects
    for number in sorted({item.number for objects in lists for item in objects}):
        common = _common_part([item for objects in lists if (item := objects.at(number))])
        if common and names.isdisjoint(own := {field.name for field in common.fields}):
            names |= own
            shared.append(common)
    series = " and ".join(objects.series for objects in lists)
    return dataclasses.replace(lists[0], series=series, objects=tuple(shared))


def _common_part(twins: list[DeviceObject]) -> DeviceObject | None:
    if any(twin.length != twins[0].length for twin in twins) and not all(twin.is_string for twin in twins):
        return None
    shapes = [
        {(f.name, f.type, f.byte, f.bit, f.factor, f.offset, tuple(f.codes.items())): f for f in twin.fields}
        for twin in twins
    ]
    fields = tuple(field for shape, field in shapes[0].items() if all(shape in other for other in shapes))
    return dataclasses.replace(twins[0], fields=fields) if fields else None
