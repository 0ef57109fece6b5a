"""What can be wrong with a dictionary, whichever format it came in."""

from __future__ import annotations

import math

from eds_dbc.dictionary.model import (
    MANDATORY,
    Dictionary,
    DictionaryObject,
    Entry,
    ObjectType,
    address,
    resolve,
)
from eds_dbc.dictionary.pdo import MAX_PDO_BITS, MAX_PDOS, PDO_KINDS, RPDO, Pdo, Slot, is_mapping, pdos
from eds_dbc.report import Report

_UNCONFIGURED_NODE = 0xFF


def check_dictionary(dictionary: Dictionary, report: Report) -> None:
    """Add the findings on a dictionary that has been read."""
    node_id = _node_id(dictionary, report)
    for index, name in MANDATORY.items():
        if index not in dictionary.objects:
            report.error(1, f"the mandatory object {address(index)} ({name}) is missing.")
    for obj in dictionary.objects.values():
        if obj.type in (ObjectType.ARRAY, ObjectType.RECORD) and obj.entries:
            _check_structure(obj, report)
        for entry in obj.entries.values():
            place = address(obj.index, entry.subindex if obj.type.has_subindices else None)
            _check_limits(entry, place, node_id, report)
    _check_identity(dictionary, report)
    _check_pdos(dictionary, node_id, report)


def _limits(entry: Entry, node_id: int) -> tuple[float, float]:
    low, high = resolve(entry.low, node_id), resolve(entry.high, node_id)
    return (
        low if isinstance(low, int | float) else -math.inf,
        high if isinstance(high, int | float) else math.inf,
    )


def limit_fault(entry: Entry, value: object, node_id: int) -> str | None:
    """How ``value`` breaks the entry's limits, if it does. A low limit above the high limit disables both."""
    low, high = _limits(entry, node_id)
    if not isinstance(value, int | float) or low > high:
        return None
    if value < low:
        return f"{value} is below the low limit {low}"
    return f"{value} is above the high limit {high}" if value > high else None


def _node_id(dictionary: Dictionary, report: Report) -> int:
    setup = dictionary.commissioning
    if setup and setup.node_id not in (None, _UNCONFIGURED_NODE, dictionary.node_id):
        report.error(setup.line, f"the node ID {setup.node_id} is outside 1 to 127.")
    return dictionary.node_id or 1


def _check_limits(entry: Entry, place: str, node_id: int, report: Report) -> None:
    low, high = _limits(entry, node_id)
    if low > high:
        hint = (
            f" In {entry.type.name}, hexadecimal with the top bit set is negative." if high < 0 <= low else ""
        )
        message = f"{place}: the low limit {low} is above the high limit {high}.{hint}"
        report.error(entry.lines.get("high", entry.line), message)
    for name, value in (("default", entry.default), ("value", entry.value)):
        if fault := limit_fault(entry, resolve(value, node_id), node_id):
            report.error(entry.lines.get(name, entry.line), f"{place}: the {name} {fault}.")


def _check_structure(obj: DictionaryObject, report: Report) -> None:
    place, first = address(obj.index), obj.entries.get(0)
    members = {sub: entry for sub, entry in obj.entries.items() if 0 < sub < 0xFF}
    # In these objects, sub-index 0 says how many entries are in use, and not how many exist.
    counts_use = obj.index == 0x1003 or is_mapping(obj.index)
    if first is None:
        report.error(obj.line, f"{place} has no sub-index 0.")
    elif first.type.name != "UNSIGNED8":
        report.warning(first.line, f"{place} sub 0 is {first.type.name}; CiA 301 makes it UNSIGNED8.")
    elif isinstance(first.default, int) and not counts_use and not first.writable:
        highest = max(members, default=0)
        if first.default not in (highest, max(obj.entries)):
            message = f"{place} sub 0 is {first.default}, but the highest sub-index is {highest}."
            report.warning(first.value_line, message)
    types = sorted({entry.type.name for entry in members.values()})
    if obj.type == ObjectType.ARRAY and len(types) > 1:
        report.warning(obj.line, f"{place} is an ARRAY but mixes {' and '.join(types)}. Make it a RECORD.")


def _check_identity(dictionary: Dictionary, report: Report) -> None:
    device = dictionary.device
    for subindex, name, stated in (
        (1, "vendor", device.vendor_number),
        (2, "product", device.product_number),
    ):
        entry = dictionary.entry(0x1018, subindex)
        if entry and isinstance(entry.default, int) and entry.default and stated and entry.default != stated:
            message = f"1018h sub {subindex} is 0x{entry.default:X}, but the {name} number is 0x{stated:X}."
            report.warning(entry.value_line, message)


def _check_pdos(dictionary: Dictionary, node_id: int, report: Report) -> None:
    found = pdos(dictionary, node_id)
    device = dictionary.device
    for kind, stated in zip(PDO_KINDS, (device.rpdo_count, device.tpdo_count), strict=True):
        count = sum(pdo.kind == kind for pdo in found)
        if stated is not None and stated != count:
            report.warning(device.line, f"the file states {stated} {kind.name}s, but describes {count}.")
    users: dict[tuple[str, int, bool], Pdo] = {}
    for pdo in found:
        _check_mapping(dictionary, pdo, node_id, report)
        cob_id = dictionary.entry(pdo.index, 1)
        if cob_id is None or not pdo.enabled or not pdo.slots:
            continue
        first = users.setdefault((pdo.kind.name, pdo.can_id, pdo.extended), pdo)
        if first is not pdo:
            report.error(
                cob_id.value_line, f"{pdo.name} uses CAN ID 0x{pdo.can_id:03X}, as {first.name} does."
            )
        if not pdo.extended and pdo.cob_id & 0x1FFFF800:
            message = (
                f"{pdo.name}: the COB-ID 0x{pdo.cob_id:X} needs more than 11 bits, but its bit 29 is not set."
            )
            report.error(cob_id.value_line, message)


def _check_mapping(dictionary: Dictionary, pdo: Pdo, node_id: int, report: Report) -> None:
    mapping = dictionary.objects.get(pdo.index + MAX_PDOS)
    if mapping is None:
        line = dictionary.objects[pdo.index].line
        report.error(line, f"{pdo.name} has no mapping object {address(pdo.index + MAX_PDOS)}.")
        return
    count = dictionary.number(mapping.index, 0, node_id) or 0
    count_line = mapping.entries[0].value_line if 0 in mapping.entries else mapping.line
    if count not in (254, 255) and count > min(max(mapping.entries, default=0), MAX_PDO_BITS):
        report.error(
            count_line, f"{pdo.name} maps {count} objects, more than {address(mapping.index)} can hold."
        )
    if pdo.bits > MAX_PDO_BITS:
        report.error(count_line, f"{pdo.name} maps {pdo.bits} bits, but a PDO holds {MAX_PDO_BITS} bits.")
    for slot in pdo.slots:
        _check_slot(dictionary, pdo, slot, mapping.entries[slot.position].value_line, report)


def _check_slot(dictionary: Dictionary, pdo: Pdo, slot: Slot, line: int, report: Report) -> None:
    maps, entry = f"{pdo.name} maps {address(slot.index, slot.subindex)}", slot.entry
    if slot.is_gap:
        if slot.index not in dictionary.dummies:
            report.warning(line, f"{maps} as a gap, but Dummy{slot.index:04X} is not enabled.")
        return
    if entry is None:
        report.error(line, f"{maps}, which does not exist.")
        return
    if not entry.mappable:
        report.error(line, f"{maps}, which is not mappable.")
    if not (entry.writable if pdo.kind == RPDO else entry.readable):
        report.error(line, f"{maps}, whose access is {entry.access}.")
    if entry.type.bits and entry.type.size and slot.bits not in (entry.type.bits, entry.type.size * 8):
        message = f"{maps} with {slot.bits} bits, but {entry.type.name} has {entry.type.bits}."
        report.add(line, "warning" if 0 < slot.bits < entry.type.bits else "error", message)
