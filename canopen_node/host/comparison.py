"""Compares a live node with its EDS. It only reads."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

from canopen_node.host.backup import NO_READ_ON_SCAN
from canopen_node.host.link import CanopenLink, link_of
from eds_dbc.dictionary.checks import limit_fault
from eds_dbc.dictionary.codes import AbortCode
from eds_dbc.dictionary.from_objects import dictionary_of
from eds_dbc.dictionary.model import Dictionary, Entry, address
from fieldbus import Device
from fieldbus.errors import DeviceError

Kind = Literal["missing", "wrong_size", "outside_limits", "unreadable", "other_identity"]

_ERROR_HISTORY = 0x1003
_IDENTITY = ((0x1018, 1), (0x1018, 2))


@dataclass(frozen=True, slots=True)
class Difference:
    """One entry in which the node and the file disagree."""

    index: int
    subindex: int
    name: str
    kind: Kind
    detail: str

    def __str__(self) -> str:
        return f"{address(self.index, self.subindex)} ({self.name}): {self.detail}"


@dataclass(frozen=True, slots=True)
class Comparison:
    """How many entries were read, how many were skipped, and what differs."""

    checked: int
    skipped: int
    differences: tuple[Difference, ...]


def _refusal(entry: Entry, error: DeviceError) -> tuple[Kind, str] | None:
    # An empty place of the error history may be refused.
    is_empty_place = entry.index == _ERROR_HISTORY and entry.subindex and error.code != AbortCode.NO_OBJECT
    if is_empty_place or error.code == AbortCode.NO_DATA:
        return None
    if error.code in (AbortCode.NO_OBJECT, AbortCode.NO_SUBINDEX):
        return "missing", f"missing on the node: {error.meaning}"
    return "unreadable", f"the node refuses to read it: 0x{error.code or 0:08X}, {error.meaning}"


def _compare(link: CanopenLink, entry: Entry) -> tuple[Kind, str] | None:
    try:
        data = link.retrying(
            lambda place: link.sdo.upload(place, entry.type.size), (entry.index, entry.subindex)
        )
    except DeviceError as error:
        return _refusal(entry, error)
    if entry.type.size not in (None, len(data)):
        return "wrong_size", f"the node sends {len(data)} bytes, but {entry.type.name} has {entry.type.size}"
    value = entry.type.unpack(data)
    if fault := limit_fault(entry, value, link.node_id):
        return "outside_limits", fault
    expected = entry.configured(link.node_id)
    is_identity = (entry.index, entry.subindex) in _IDENTITY and isinstance(value, int)
    if is_identity and isinstance(expected, int) and expected not in (0, value):
        return "other_identity", f"the node has 0x{int(value):X}, and the file 0x{expected:X}"
    return None


def compare_with_eds(device: Device, dictionary: Dictionary | None = None) -> Comparison:
    """Read every readable entry of a node, and compare it with a file. This writes nothing.

    Domains are skipped, and so are entries whose ObjFlags ask not to be scanned.

    Args:
        device: A connected device.
        dictionary: What ``eds_dbc.read_dictionary`` gave. By default it is the device's own EDS.

    Returns:
        How many entries were read and skipped, and the differences.

    Raises:
        NotSupportedError: The device is not connected by ``canopen://``.
        LinkError: The node does not answer.
    """
    link = link_of(device)
    entries = list((dictionary or dictionary_of(device.model)).entries())
    readable = [
        entry
        for entry in entries
        if entry.readable and entry.index >= 0x1000 and entry.type.name != "DOMAIN"
        if not entry.flags & NO_READ_ON_SCAN
    ]
    differences = []
    for entry in readable:
        with device.locked():
            if found := _compare(link, entry):
                differences.append(Difference(entry.index, entry.subindex, entry.name, *found))
    return Comparison(len(readable), len(entries) - len(readable), tuple(differences))
