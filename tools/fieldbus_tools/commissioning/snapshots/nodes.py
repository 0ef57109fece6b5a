"""Snapshots that hold a CANopen node's entries: those of other vendors' nodes, and any in a DCF."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from pathlib import Path

from canopen_node.codec import SERIAL_NUMBER
from canopen_node.description import Description
from canopen_node.host import backup
from canopen_node.host.link import link_of
from eds_dbc.dictionary.entry_names import Place
from eds_dbc.dictionary.from_objects import dictionary_of
from eds_dbc.dictionary.importer import model_of
from eds_dbc.dictionary.model import Commissioning, Dictionary, address
from fieldbus import Device
from fieldbus.device.settings import kind_of
from fieldbus.errors import SafetyError, did_you_mean, with_article
from fieldbus.files import StrPath
from fieldbus.objects.field import Field, Value
from fieldbus_tools.commissioning.progress import Progress, quiet
from fieldbus_tools.commissioning.snapshots.model import (
    DEFAULT_ID,
    ENTRIES,
    OBSERVED,
    DeviceSnapshot,
    error_at,
    follows_node_id,
)


def _snapshot_of(name: str, dcf: Dictionary, description: Description, data: backup.Data) -> DeviceSnapshot:
    node_id, objects = dcf.node_id or 1, description.objects
    rules = backup.WriteBackRules([dcf], node_id, data)
    serial = int.from_bytes(data.get(SERIAL_NUMBER, b""), "little")
    snapshot = DeviceSnapshot(
        name,
        dcf.device.product_name or objects.series,
        objects.series,
        {},
        str(serial or ""),
        node_id=dcf.node_id,
        sections={ENTRIES: {}, OBSERVED: {}},
        units={name: objects.field(name).unit for name in objects.names},
        _dcf=dcf,
        _data=data,
    )
    for place, held in data.items():
        snapshot.sections[OBSERVED if rules.reason(place) else ENTRIES] |= description.values(place, held)
    return snapshot


def take_node(device: Device, progress: Progress = quiet) -> DeviceSnapshot:
    """Every readable entry of a node. One that it refuses is in the remarks."""
    link = link_of(device)
    dictionary = dictionary_of(device.model)
    with device.locked():
        data, missed = backup.read_entries(
            link, dictionary, lambda share: progress(f"Reading {device.name}", share)
        )
    bitrate = link.address.integer("bitrate", 1, 10**7, 0) if "bitrate" in link.address.options else None
    node = Commissioning(link.node_id, "" if "://" in device.name else device.name, bitrate)
    snapshot = _snapshot_of(device.name, backup.with_values(dictionary, data, node), link.description, data)
    by_reason: dict[str, list[str]] = {}
    for place, reason in missed.items():
        by_reason.setdefault(reason, []).append(link.description.label(place))
    snapshot.remarks += [f"not read ({reason}): {', '.join(labels)}" for reason, labels in by_reason.items()]
    return snapshot


def dcf_of(snapshot: DeviceSnapshot, path: StrPath) -> bytes:
    """The content of a node's DCF. What the format cannot hold is added to the snapshot's remarks."""
    assert snapshot._dcf is not None, "only take_node gives such a snapshot"
    content, lost = backup.dcf_content(snapshot._dcf, snapshot._data, Path(path).name)
    if lost:
        places = ", ".join(address(*place) for place in lost)
        snapshot.remarks.append(f"not in the DCF, which holds no empty values and not every text: {places}")
    return content


def read_dcf(path: StrPath) -> DeviceSnapshot:
    """The values that a DCF configures."""
    dcf = backup.read_dcf(path)
    data = backup.data_of(dcf, dcf.node_id or 1)
    name = (dcf.commissioning and dcf.commissioning.node_name) or Path(path).stem
    return _snapshot_of(name, dcf, Description(model_of(dcf).objects), data)


def saved_data(saved: DeviceSnapshot, device: Device) -> backup.Data:
    """The bytes of a snapshot's entries. A value in real units is scaled by the device's own file."""
    link, objects = link_of(device), device.model.objects
    if saved._dcf is not None:
        return backup.data_of(saved._dcf, saved.node_id or link.node_id)
    data = {}
    for section, values in saved.sections.items():
        for name, value in values.items():
            if section not in (ENTRIES, OBSERVED) or objects.own_name(name) is None:
                message = f"{device.name} has no entry {name[:100]!r}.{did_you_mean(name, objects.names)}"
                raise error_at(saved, section, name, message)
            item, field = objects.places(name)[0]
            try:
                data[item.number, item.subindex or 0] = _bytes_of(field, value)
            except (ValueError, OverflowError):
                message = f"{device.name}: {name} = {repr(value)[:100]} does not fit the entry's type."
                raise error_at(saved, section, name, message) from None
    return data


def _bytes_of(field: Field, value: Value) -> bytes:
    """A value within its type. The file's limits bind only what is written, since a node may report more."""
    if (field.type in ("string", "bytes")) != isinstance(value, str):
        raise ValueError(value)
    if isinstance(value, str):
        encoding = "latin-1" if field.encoding == "ascii" else field.encoding
        return bytes.fromhex(value) if field.type == "bytes" else value.encode(encoding)
    if (field.type == "bool" and value not in (0, 1)) or (field.is_whole and value != int(value)):
        raise ValueError(value)
    raw = field.to_raw(value)
    # A scaled 64-bit count has more digits than its value, so an end of the range may be rounded past it.
    low, high = field.raw_range
    raw = min(max(raw, low), high) if not field.is_whole and abs(raw) < high * (1 + 1e-14) else raw
    return raw.to_bytes(field.size, "little", signed=field.signed)


def other_product(saved: DeviceSnapshot, data: Mapping[Place, bytes], device: Device) -> str | None:
    """In words, how the node's identity differs from the snapshot's. Another revision is only logged."""
    link = link_of(device)
    stated = saved._dcf or backup.with_values(dictionary_of(device.model), data, Commissioning())
    with device.locked():
        wrong = link.differs_from(stated)
    return wrong.text("the snapshot", device.name) if wrong else None


def as_settings(saved: DeviceSnapshot, device: Device, live: DeviceSnapshot) -> DeviceSnapshot:
    """A DCF as an ordinary snapshot, for a device of a series that we know. ``live`` says which names are settings."""
    description, values = link_of(device).description, dict[str, Value]()
    data = saved_data(saved, device)
    if wrong := other_product(saved, data, device):
        raise SafetyError(f"{wrong}. Use the DCF of this product.")
    if saved.model != live.model:
        raise SafetyError(
            f"{device.name} is {with_article(live.model)}, but the DCF is of {with_article(saved.model)}."
        )
    for place, held in data.items():
        if description.size(place) in (None, len(held)):
            values |= description.values(place, held)
    for name in values.keys() & set(device.model.objects.names):
        field = device.field(name)
        if follows_node_id(field) and values[name] == field.factory_value(saved.node_id or 0):
            values[name] = DEFAULT_ID
    sections, selectors = {}, device.family.settings(device).selectors
    for section, names in live.sections.items():
        kind, held_there = kind_of(section), {name: values[name] for name in names if name in values}
        if kind == section:
            sections[section] = held_there
        elif selectors[kind] in values:  # a DCF holds only the bank that was selected
            sections[f"{kind}.{values[selectors[kind]]}"] = held_there
    return dataclasses.replace(
        live, sections=sections, node_id=saved.node_id, serial_number="", firmware="", out_of_range=[]
    )
