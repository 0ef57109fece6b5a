"""Writes a node's parameters in the order that CiA 301 demands, and reads each back."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping

from canopen_node import codec
from canopen_node.host.link import CanopenLink
from eds_dbc.dictionary.entry_names import Place
from eds_dbc.dictionary.pdo import COB_ID_OFF, MAX_PDOS, PDO_KINDS
from fieldbus.errors import DeviceError, FieldbusError, InputError, UnconfirmedError

# NMT, SYNC, the SDOs and the heartbeats.
_TAKEN_IDS = (range(1), range(0x80, 0x81), range(0x581, 0x600), range(0x601, 0x680), range(0x701, 0x780))


def check_pdo_id(can_id: int, label: str) -> None:
    """Refuse an identifier on which a PDO would be taken for another service."""
    if type(can_id) is not int or not 0 <= can_id <= 0x7FF:
        raise InputError(f"{label}: the CAN ID must be 0x001 to 0x7FF, not {can_id!r}.")
    if any(can_id in taken for taken in _TAKEN_IDS):
        raise InputError(f"{label}: the CAN ID 0x{can_id:03X} belongs to NMT, SYNC, an SDO or a heartbeat.")


def pdo_of(index: int) -> int | None:
    """The index of the communication parameters of the PDO that an index belongs to."""
    for kind in PDO_KINDS:
        if 0 <= index - kind.communication < 2 * MAX_PDOS:
            return kind.communication + (index - kind.communication) % MAX_PDOS
    return None


def write_checked(link: CanopenLink, place: Place, data: bytes) -> None:
    """Write an entry, and make sure that it reads back the same."""
    link.write_raw(*place, data)
    found = link.read_raw(*place)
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
    """Bring these entries to these values. What is so already is not written."""
    changes = {place: data for place, data in sorted(wanted.items()) if not _holds(link, place, data)}
    by_pdo: dict[int | None, dict[Place, bytes]] = {}
    for place, data in changes.items():
        by_pdo.setdefault(pdo_of(place[0]), {})[place] = data
    for place, data in by_pdo.pop(None, {}).items():
        if place == codec.EMCY_COB_ID:
            _write_while_disabled(link, place, {place: data})
        else:
            write_checked(link, place, data)
    for index, group in by_pdo.items():
        _write_while_disabled(link, (index or 0, 1), group)


def _write_while_disabled(link: CanopenLink, cob_id: Place, changes: Mapping[Place, bytes]) -> None:
    """A COB-ID and what goes with it may change only while bit 31 has turned the service off."""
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
    for place, data in [
        (count, b"\0"),
        *mapping.items(),
        (count, used),
        (cob_id, changes.get(cob_id, before)),
    ]:
        write_checked(link, place, data)
