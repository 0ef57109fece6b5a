"""What a dictionary or a DBC file holds, as plain data."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from eds_dbc.dictionary.entry_names import entry_names
from eds_dbc.dictionary.model import Dictionary, NodeRelative, Value, resolve
from eds_dbc.dictionary.pdo import pdos

if TYPE_CHECKING:
    from eds_dbc.dbc.model import Signal
    from eds_dbc.dbc.reader import DbcFile


def _plain(value: Value | None, node_id: int | None) -> int | float | str | None:
    if isinstance(value, NodeRelative) and node_id is None:
        return str(value)
    plain = resolve(value, node_id or 0)
    return plain.hex().upper() if isinstance(plain, bytes) else plain


def dictionary_listing(dictionary: Dictionary, node_id: int | None = None) -> dict[str, Any]:
    """The device, its entries and its PDOs. With no node ID, here or in the file, ``$NODEID`` stays text."""
    device, names = dictionary.device, entry_names(dictionary)
    if node_id is None:
        node_id = dictionary.node_id
    return {
        "vendor": device.vendor_name,
        "vendor_id": device.vendor_number,
        "model": device.product_name,
        "product_code": device.product_number,
        "bitrates": device.bitrates,
        "node_id": node_id,
        "objects": [
            {
                "index": entry.index,
                "subindex": entry.subindex,
                "name": entry.name,
                "field": names[entry.index, entry.subindex],
                "type": entry.type.name,
                "access": entry.access,
                **{key: _plain(getattr(entry, key), node_id) for key in ("default", "value", "low", "high")},
                "mappable": entry.mappable,
                "unit": entry.unit,
                "factor": entry.factor,
                "offset": entry.scaled(0) + 0.0,
            }
            for entry in dictionary.entries()
        ],
        "pdos": [
            {
                "name": pdo.name,
                "can_id": _plain(
                    pdo.can_id if pdo.can_id == other.can_id else NodeRelative(pdo.can_id - 1), None
                ),
                "transmission": pdo.transmission,
                "fields": [
                    names.get((slot.index, slot.subindex), f"{slot.index:04X}h") for slot in pdo.slots
                ],
            }
            for pdo, other in zip(pdos(dictionary, node_id or 1), pdos(dictionary, node_id or 2), strict=True)
            if pdo.enabled and pdo.slots
        ],
    }


def _signal_listing(signal: Signal) -> dict[str, Any]:
    return {
        "name": signal.name,
        "start": signal.start,
        "length": signal.length,
        "byte_order": "big_endian" if signal.big_endian else "little_endian",
        "type": "float" if signal.is_float else "signed" if signal.signed else "unsigned",
        "factor": signal.factor,
        "offset": signal.offset,
        "minimum": signal.minimum,
        "maximum": signal.maximum,
        "unit": signal.unit,
        "multiplexer": signal.multiplexer,
        "multiplexer_values": list(signal.when[1]) if signal.when else [],
        "choices": dict(signal.choices),
        "comment": signal.comment,
    }


def dbc_listing(dbc: DbcFile) -> dict[str, Any]:
    """The nodes, messages and signals."""
    return {
        "nodes": [node.name for node in dbc.nodes],
        "messages": [
            {
                "id": message.can_id,
                "extended": message.extended,
                "name": message.name,
                "length": message.length,
                "senders": list(message.senders),
                "cycle_time_ms": message.cycle_time_ms or None,
                "comment": message.comment,
                "signals": [_signal_listing(signal) for signal in message.signals],
            }
            for message in dbc.messages
        ],
    }
