"""Download of a DCF, with read-back. It never resets a node and never switches an output."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from canopen_node import codec
from canopen_node.host.backup import WriteBackRules, live_rpdo_mappings, read_dcf
from canopen_node.host.configuring import check_cob_id, write_parameters
from canopen_node.host.link import CanopenLink, link_of
from eds_dbc.dictionary.checks import limit_fault
from eds_dbc.dictionary.entry_names import Place
from eds_dbc.dictionary.model import Dictionary, Entry, address
from fieldbus import Device
from fieldbus.device.guards import CONSENT, check_consent
from fieldbus.errors import InputError, SafetyError
from fieldbus.files import StrPath
from fieldbus.objects.field import Value

_FIRST_APPLICATION_INDEX = 0x2000
# Error history, store, restore, program download and control, NMT request, and a drive's control word.
_COMMANDS = (0x1003, codec.STORE, codec.RESTORE, 0x1F50, 0x1F51, 0x1F82, 0x6040)


@dataclass(frozen=True, slots=True)
class Download:
    """The entries that now hold the file's value, and why each of the others was left alone.

    Attributes:
        confirmed: The entries that read back as the file has them, such as ``1017h sub 0 (heartbeat_time)``.
        skipped: The reason for each entry that was not written.
    """

    confirmed: tuple[str, ...]
    skipped: Mapping[str, str]


def _check_target(link: CanopenLink, dcf: Dictionary) -> None:
    name = link.address.label
    if dcf.node_id not in (None, link.node_id):
        raise InputError(
            f"the file configures node {dcf.node_id}, but {name} is node {link.node_id}.", dcf.path
        )
    if wrong := link.differs_from(dcf):
        raise InputError(f"{wrong.text('the file', name)}. Use the DCF of this product.", dcf.path)


def _reason_to_skip(link: CanopenLink, entry: Entry) -> str | None:
    """Why an entry is not written to a node with an object list, or None for a setting."""
    item = link.description.item((entry.index, entry.subindex))
    if not entry.writable or (item and not item.writable):
        return "it is read-only"
    if item and any(field.volatile for field in item.fields):
        return "it is a state of the device, not a setting"
    if entry.index in _COMMANDS or not entry.readable or (item and item.fields[0].type == "action"):
        return "it is a command, not a setting"
    return "its ObjFlags refuse a download" if entry.flags & 1 and item is None else None


def _data(link: CanopenLink, dcf: Dictionary, entry: Entry) -> bytes:
    place, value = (entry.index, entry.subindex), entry.configured(link.node_id)
    try:
        if link.description.item(place) is None:
            raise InputError(f"{link.address.label} has no such entry.")
        if fault := limit_fault(entry, value, link.node_id):
            raise InputError(f"the value {fault}.")
        data = entry.type.pack(b"" if value is None else value)
        if link.description.size(place) not in (None, len(data)):
            raise InputError(f"the type {entry.type.name} is not the one that {link.address.label} has.")
        check_cob_id(place, value, "a PDO")
    except InputError as error:
        raise InputError(f"{address(*place)}: {error}", dcf.path, entry.value_line) from None
    return data


def download_dcf(device: Device, path: StrPath, *, consent: bool = False) -> Download:
    """Write the values that a DCF configures. All are checked before the first is written."""
    link, dcf = link_of(device), read_dcf(path)
    entries = [entry for entry in dcf.entries() if entry.value is not None]
    if any(entry.index >= _FIRST_APPLICATION_INDEX for entry in entries):
        check_consent(device._access, "a download of entries from 2000h up", consent)
    wanted: dict[Place, bytes] = {}
    skipped, settings = {}, dict[str, Value]()
    rules = None
    if link.dictionary:
        rules = WriteBackRules([link.dictionary, dcf], link.node_id, live_rpdo_mappings(link))
    for entry in entries:
        place = (entry.index, entry.subindex)
        if reason := rules.reason(place) if rules else _reason_to_skip(link, entry):
            skipped[link.description.label(place)] = reason
        else:
            wanted[place] = _data(link, dcf, entry)
    application = {place for place in wanted if place[0] >= _FIRST_APPLICATION_INDEX}
    if link.fixed_model is None:
        for place in sorted(application):
            settings |= link.description.values(place, wanted[place])
        device.check(**settings)
    with device.locked():
        _check_target(link, dcf)
        if settings and not consent and device.get("output"):
            raise SafetyError(
                f"{device.name}: the file would change values while the output is on. Switch off first, or "
                f"give {CONSENT}."
            )
        if settings:
            device.family.write_settings(device, settings, consent)
        write_parameters(
            link, {place: data for place, data in wanted.items() if not (settings and place in application)}
        )
    return Download(tuple(map(link.description.label, wanted)), skipped)
