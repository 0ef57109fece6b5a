"""The bytes with which the entries of a simulated node start."""

from __future__ import annotations

import contextlib

from canopen_node import codec
from canopen_node.sim.parameters import COB_ID, ERROR_HISTORY, TRANSMISSION, kind_of
from eds_dbc.dictionary.model import Dictionary, Entry, resolve
from eds_dbc.dictionary.pdo import COB_ID_OFF, MAX_PDOS
from fieldbus.errors import InputError

ON_COMMAND = 1  # what 1010h and 1011h read as
_ON_EVENT = 255


def start_value(dictionary: Dictionary, entry: Entry, node_id: int, *, is_factory: bool) -> bytes:
    """A DCF's value, or else the default. ``is_factory`` reverses that. With neither, what CiA 301 implies, or 0."""
    for value in (entry.default, entry.value) if is_factory else (entry.value, entry.default):
        plain = resolve(value, node_id)
        if isinstance(plain, str) and entry.type.name == "VISIBLE_STRING" and max(plain, default="") > "\xff":
            return plain.encode()
        if isinstance(plain, int) and entry.type.size is None:  # a type that the vendor defines
            return plain.to_bytes(max((plain.bit_length() + 8) // 8, 4), "little", signed=True)
        if plain is not None:
            with contextlib.suppress(InputError):  # $NODEID can take a value past the end of its type
                return entry.type.pack(plain)
    with contextlib.suppress(InputError):
        return entry.type.pack(_implied(dictionary, entry, node_id))
    return bytes(entry.type.size or 0)


def _implied(dictionary: Dictionary, entry: Entry, node_id: int) -> int:
    index, subindex, device = entry.index, entry.subindex, dictionary.device
    holder = dictionary.objects[index]
    if holder.type.has_subindices and not subindex:
        is_count = index == ERROR_HISTORY or kind_of(index - MAX_PDOS)
        return 0 if is_count else max(holder.entries.keys() - {0xFF})
    if index in (codec.STORE, codec.RESTORE):
        return ON_COMMAND
    if kind := kind_of(index):
        offset = index - kind.communication
        cob_id = kind.first_id + 0x100 * offset + node_id if offset < 4 else COB_ID_OFF
        return {COB_ID: cob_id, TRANSMISSION: _ON_EVENT}.get(subindex, 0)
    implied = {
        codec.SYNC_COB_ID: codec.SYNC_ID,
        codec.EMCY_COB_ID: codec.EMCY_BASE + node_id,
        (0x1018, 1): device.vendor_number,
        (0x1018, 2): device.product_number,
        (0x1018, 3): device.revision_number,
        (0x1200, 1): codec.SDO_REQUEST_BASE + node_id,
        (0x1200, 2): codec.SDO_REPLY_BASE + node_id,
    }
    return implied.get((index, subindex)) or 0
