"""Writes a node's parameters in the order that CiA 301 demands, and reads each back."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping, Sequence

from canopen_node import codec
from canopen_node.host.link import CanopenLink
from eds_dbc.dictionary.checks import limit_fault
from eds_dbc.dictionary.entry_names import Place
from eds_dbc.dictionary.model import resolve
from eds_dbc.dictionary.pdo import (
    COB_ID_EXTENDED,
    COB_ID_OFF,
    MAX_PDO_BITS,
    MAX_PDOS,
    PDO_KINDS,
    RPDO,
    Pdo,
    can_id_of,
)
from fieldbus.errors import DeviceError, FieldbusError, InputError, UnconfirmedError
from fieldbus.links.link import DoubtfulRefusalError


def check_pdo_id(can_id: int, label: str) -> None:
    """Refuse an identifier on which a PDO would be taken for another service."""
    if type(can_id) is not int or not 0 <= can_id <= 0x7FF:
        raise InputError(f"{label}: the CAN ID must be 0x001 to 0x7FF, not {can_id!r}.")
    if can_id == codec.SYNC_ID or codec.is_reserved(can_id):
        raise InputError(f"{label}: the CAN ID 0x{can_id:03X} belongs to NMT, SYNC, an SDO or a heartbeat.")


def check_cob_id(place: Place, value: object, label: str) -> None:
    """Apply ``check_pdo_id`` if this value switches a PDO with an 11-bit identifier on."""
    if (
        place == (pdo_of(place[0]), 1)
        and isinstance(value, int)
        and not value & (COB_ID_OFF | COB_ID_EXTENDED)
    ):
        check_pdo_id(can_id_of(value), label)


def pdo_of(index: int) -> int | None:
    """The index of the communication parameters of the PDO that an index belongs to."""
    for kind in PDO_KINDS:
        if 0 <= index - kind.communication < 2 * MAX_PDOS:
            return kind.communication + (index - kind.communication) % MAX_PDOS
    return None


def mapping_of(link: CanopenLink, pdo: Pdo, names: Sequence[str]) -> dict[Place, bytes]:
    """The entries of a PDO's mapping object that make it carry these values."""
    label, index, words = f"{link.address.label}: {pdo.name}", pdo.index + MAX_PDOS, []
    for name in [names] if isinstance(names, str) else names:
        item = link.description.objects.object_of(name)
        if not item.pdo or item.is_string or not (item.writable if pdo.kind == RPDO else item.readable):
            raise InputError(f"{label} cannot carry {name}.")
        words.append(item.number << 16 | (item.subindex or 0) << 8 | 8 * item.length)
    if (bits := sum(word & 0xFF for word in words)) > MAX_PDO_BITS:
        raise InputError(f"{label} holds {MAX_PDO_BITS} bits, but these values have {bits}.")
    if link.description.item((index, len(words))) is None:
        raise InputError(f"{label} has no room for {len(words)} values in its mapping.")
    entries = {(index, position): word.to_bytes(4, "little") for position, word in enumerate(words, 1)}
    return {(index, 0): bytes([len(words)]), **entries}


def check_entry(link: CanopenLink, place: Place, data: bytes) -> None:
    """Check bytes against the type, the access and the limits in the file of another vendor's node."""
    if link.dictionary is None:
        return
    label = link.label_of(place)
    if (entry := link.dictionary.entry(*place)) is None:
        raise InputError(f"{label}: its file has no such entry.")
    if not entry.writable:
        raise InputError(f"{label}: it is read-only.")
    if entry.type.size not in (None, len(data)):
        raise InputError(f"{label}: {entry.type.name} has {entry.type.size} bytes, not {len(data)}.")
    if (value := entry.type.unpack(data)) == resolve(entry.default, link.node_id):
        return  # some files have a default outside their own limits
    if value:  # some files use a COB-ID of 0 for "off"
        check_cob_id(place, value, label)
    if fault := limit_fault(entry, value, link.node_id):
        raise InputError(f"{label}: {fault}.")


def write_checked(link: CanopenLink, place: Place, data: bytes) -> None:
    """Write an entry, and make sure that it reads back the same."""
    link.write_raw(*place, data)
    found = link.read_retrying(*place)
    if found.rstrip(b"\0") != data.rstrip(b"\0"):
        raise UnconfirmedError(
            f"{link.address.label} did not take {link.description.label(place)} = {data.hex(' ').upper()}: "
            f"it reads back {found.hex(' ').upper()}.",
            meaning="the value did not read back",
        )


def _holds(link: CanopenLink, place: Place, data: bytes) -> bool:
    try:
        return link.read_raw(*place).rstrip(b"\0") == data.rstrip(b"\0")
    except DeviceError:
        return False


def write_parameters(link: CanopenLink, wanted: Mapping[Place, bytes]) -> None:
    """Write these values, except those that the node holds already."""
    changes = {place: data for place, data in sorted(wanted.items()) if not _holds(link, place, data)}
    by_pdo: dict[int | None, dict[Place, bytes]] = {}
    for place, data in changes.items():
        check_entry(link, place, data)
        by_pdo.setdefault(pdo_of(place[0]), {})[place] = data
    for place, data in by_pdo.pop(None, {}).items():
        if place == codec.EMCY_COB_ID:
            _write_while_disabled(link, place, {place: data})
        else:
            write_checked(link, place, data)
    for index, group in by_pdo.items():
        _write_while_disabled(link, (index or 0, 1), group)


def _write_while_disabled(link: CanopenLink, cob_id: Place, changes: Mapping[Place, bytes]) -> None:
    """Change a COB-ID and its parameters. A node allows that only while bit 31 switches the service off."""
    before = link.read_raw(*cob_id)
    count = (cob_id[0] + MAX_PDOS, 0)
    mapping = {place: data for place, data in changes.items() if place[0] == count[0]}
    try:
        if not int.from_bytes(before, "little") & COB_ID_OFF:
            link.write_raw(*cob_id, (int.from_bytes(before, "little") | COB_ID_OFF).to_bytes(4, "little"))
        for place, data in changes.items():
            if place[0] == cob_id[0] and place != cob_id:
                write_checked(link, place, data)
        if not mapping:
            write_checked(link, cob_id, changes.get(cob_id, before))
            return
    except BaseException:
        with contextlib.suppress(FieldbusError):
            link.write_raw(*cob_id, before)
        raise
    # From here on a failure leaves the PDO off, since a half-written mapping must not go live.
    used = mapping.pop(count, None) or link.read_raw(*count)
    try:
        write_checked(link, count, b"\0")
    except DeviceError as refusal:
        if not isinstance(refusal, UnconfirmedError | DoubtfulRefusalError):  # the mapping is still whole
            with contextlib.suppress(FieldbusError):
                link.write_raw(*cob_id, before)
        raise
    try:
        for place, data in mapping.items():
            # Some nodes refuse an empty word, which does no harm behind the last one in use.
            is_unused = place[1] > used[0] and not any(data)
            with contextlib.suppress(DeviceError) if is_unused else contextlib.nullcontext():
                write_checked(link, place, data)
        write_checked(link, count, used)
        write_checked(link, cob_id, changes.get(cob_id, before))
    except FieldbusError as error:
        error.add_note("The PDO stays switched off, since its mapping may be incomplete.")
        raise
